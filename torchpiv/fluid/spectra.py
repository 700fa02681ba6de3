"""What a smoothness prior expects of each Fourier mode, and back."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchpiv.flow.field.prior import Prior
from torchpiv.fluid.box import FourierBox

# Of the smallest layer's variance, for each halving below it: no tracer shows that such eddies are absent, and the
# layer on a wall is thinner than any eddy.
TAIL, TAIL_WITH_WALLS = 0.02, 0.3
_TAILS = 2
_LONGEST = 0.3  # of the volume's longest edge: larger eddies show only as a shear
_EDGE = 0.2  # of the padding, the standard deviation of a window's edge
_FINEST = 0.8  # cells: the smallest layer that the modes hold
_SHELLS, _FAINT = 24, 1e-7


def _seam(n: int, extent: float, device: torch.device) -> Tensor:
    """The autocorrelation (2n,) of a window that is 1 over `extent` cells and falls to 0 across the padding."""
    beyond = (torch.arange(2 * n, device=device, dtype=torch.float64) - n).abs() - extent / 2
    window = torch.special.ndtr((0.5 - beyond / (n - extent)) / _EDGE)
    overlap = torch.fft.ifft(torch.fft.fft(window, 4 * n).abs().square()).real
    return torch.cat([overlap[:n], overlap[-n:]]) / overlap[0]


def mode_variances(prior: Prior, box: FourierBox, tail: float = TAIL) -> Tensor:
    """The mean squared amplitude (M,) along each of a mode's axes that the `prior`, in cells, lets vary.

    The flow is not periodic, so each layer's potential is faded out in the padding, where it overlaps its own copy.
    """
    layers = list(zip(prior.lengths, prior.variances, strict=True))
    layers += [(prior.length / 2**j, prior.variances[0] * tail**j) for j in range(1, _TAILS + 1)]
    given, variances = torch.tensor(layers, dtype=torch.float64, device=box.device).T
    lengths = given.clamp_max(_LONGEST * box.volume.size.max() / box.cell)
    power = (variances * lengths**4 / given**2 / (1 if prior.compressibility else 2))[:, None]
    for n, extent, orders in zip(box.shape, (box.volume.size / box.cell).tolist(), box.orders, strict=True):
        lags = torch.arange(2 * n, device=box.device).roll(n) - n
        correlation = torch.exp(-0.5 * (lags / lengths[:, None]) ** 2) * _seam(n, extent, box.device)
        power = power * (torch.fft.fft(correlation[:, :n] + correlation[:, n:]).real.clamp_min(0) / n)[:, orders]
    return (power.sum(0) * box.wavenumbers**2).to(box.dtype)


def layered(variances: Tensor, box: FourierBox, like: Prior) -> Prior:
    """A prior of the same kind as `like` whose spectrum is near the modes' `variances` (M,), in ratio."""
    from scipy.optimize import nnls  # slow to import

    waves, count = box.wavenumbers.double(), max(math.ceil(math.log2(max(box.shape) / (3 * _FINEST))), 1)
    lengths = _FINEST * 2 ** torch.arange(count, device=box.device)[:, None]
    power = (2 * math.pi) ** 1.5 * lengths**5 * waves**2 * torch.exp(-0.5 * (lengths * waves) ** 2)
    power = torch.cat([power / (math.prod(box.shape) * (1 if like.compressibility else 2)), variances[None]])
    shells = (_SHELLS * (waves / waves.max()).sqrt()).long()
    sums = power.new_zeros(count + 1, _SHELLS + 1).index_add_(1, shells, power).cpu()
    wanted = sums[-1] + _FAINT * sums[-1].sum() + 1e-300
    shares = nnls((sums[:-1] * sums[-1].sum() / wanted).T.numpy(), (sums[-1] / wanted).numpy())[0]
    return replace(like, length=_FINEST, variances=tuple((shares * float(sums[-1].sum())).tolist()))
