"""What a smoothness prior expects of each Fourier mode."""

import math

import torch
from torch import Tensor

from torchpiv.flow.field.prior import Prior
from torchpiv.fluid.box import FourierBox

TAIL = 0.02  # of the smallest layer's variance, for each halving below it: no tracer shows that such eddies are absent
_TAILS = 2


def _seam(n: int, extent: float, device: torch.device) -> Tensor:
    """The autocorrelation (2n,) of a window that is 1 over `extent` cells and falls to 0 across the padding."""
    beyond = (torch.arange(2 * n, device=device, dtype=torch.float64) - n).abs() - extent / 2
    window = torch.cos(math.pi / 2 * (beyond / (n - extent)).clamp(0, 1)) ** 2
    overlap = torch.fft.ifft(torch.fft.fft(window, 4 * n).abs().square()).real
    return torch.cat([overlap[:n], overlap[-n:]]) / overlap[0]


def mode_variances(prior: Prior, box: FourierBox) -> Tensor:
    """The mean squared amplitude (M,) along each of a mode's axes that the `prior`, in cells, lets vary.

    The flow is not periodic, so each layer's potential is faded out in the padding, where it overlaps its own copy.
    """
    layers = list(zip(prior.lengths, prior.variances, strict=True))
    layers += [(prior.length / 2**j, prior.variances[0] * TAIL**j) for j in range(1, _TAILS + 1)]
    lengths, variances = torch.tensor(layers, dtype=torch.float64, device=box.device).T
    power = (variances * lengths**2 / (1 if prior.compressibility else 2))[:, None]
    for n, extent, orders in zip(box.shape, (box.volume.size / box.cell).tolist(), box.orders, strict=True):
        lags = torch.arange(2 * n, device=box.device).roll(n) - n
        correlation = torch.exp(-0.5 * (lags / lengths[:, None]) ** 2) * _seam(n, extent, box.device)
        power = power * (torch.fft.fft(correlation[:, :n] + correlation[:, n:]).real.clamp_min(0) / n)[:, orders]
    return (power.sum(0) * box.wavenumbers**2).to(box.dtype)
