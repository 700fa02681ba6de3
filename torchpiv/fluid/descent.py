"""Minimising a window's energy: L-BFGS in variables that make its curvature nearly even."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpiv.fluid.window import Terms, WindowEnergy

HISTORY = 5
STIRRING = 0.5  # the share of the advection that counts as noise
_FIRST_STEP = 0.1  # of the whitened gradient, as the tracers are stiffer than their average


class Preconditioner:
    """A linear map from a flat vector to steps in modes and means, along which the energy curves by about 1.

    For even seeding and a flow that only drifts, the curvature is diagonal in the modes that move with the drift
    and in cosines over time. The rest of the advection counts as noise of `speed` cells a frame along each axis.
    """

    def __init__(self, energy: WindowEnergy, speed: float) -> None:
        box, count = energy.box, len(energy.samples)
        times = torch.arange(count, device=box.device, dtype=box.dtype)
        rates = math.pi * times / count
        self.cosines = torch.cos((times[:, None] + 0.5) * rates) * ((2 - (times == 0).to(box.dtype)) / count).sqrt()
        self.shifts = torch.stack([box.shift(energy.drift * t) for t in range(count)])[:, None]
        seen = [
            sum(frame[kind].variances.reciprocal().sum() for frame in energy.samples) / (3 * count) for kind in (0, 1)
        ]
        poisson, transport = (
            2 * energy.weights.get(name, 0) * energy.poisson.gain**2 for name in ("poisson", "transport")
        )
        friction, stirring = energy.viscosity * box.wavenumbers**2, STIRRING * (speed * box.wavenumbers) ** 2
        change, mean = 4 * torch.sin(rates[:, None] / 2) ** 2, torch.cos(rates[:, None] / 2) ** 2
        velocity = seen[0] + seen[1] * friction**2 + transport * (change + mean * (friction**2 + stirring))
        curvatures = torch.stack([(seen[1] + poisson).expand_as(velocity), velocity, velocity], 1)
        self.scales = (2 * (curvatures + energy.prior.weight / energy.prior.variances)).rsqrt()[..., None]
        self.mean_scales = (torch.stack(seen) + 1e-30).rsqrt()[:, None]  # type: ignore[arg-type]
        self.size = 2 * self.scales.numel() + 6 * count

    def _split(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        cut = 2 * self.scales.numel()
        return flat[:cut].view(*self.scales.shape[:3], 2), flat[cut:].view(-1, 2, 3)

    def __call__(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        modes, means = self._split(flat)
        modes = (self.cosines @ (modes * self.scales).flatten(1)).view(modes.shape)
        return torch.view_as_complex(modes).mul_(self.shifts), means * self.mean_scales

    def adjoint_(self, modes: Tensor, means: Tensor) -> Tensor:
        """The flat gradient from those in `modes` and `means`, which it overwrites."""
        flat = means.new_empty(self.size)
        own, own_means = self._split(flat)
        torch.mm(self.cosines.T, torch.view_as_real(modes.mul_(self.shifts.conj())).flatten(1), out=own.flatten(1))
        own.mul_(self.scales)
        own_means.copy_(means * self.mean_scales)
        return flat


@torch.no_grad()
def descend(
    energy: WindowEnergy, modes: Tensor, means: Tensor, speed: float, steps: int, watch: Callable[[Terms], None]
) -> tuple[Tensor, Tensor]:
    """New `modes` and `means` after about `steps` gradients of the `energy`, each of which is shown to `watch`."""
    preconditioner = Preconditioner(energy, speed)
    flat = means.new_zeros(preconditioner.size, requires_grad=True)

    def moved() -> tuple[Tensor, Tensor]:
        step, mean_step = preconditioner(flat.detach())
        return step.add_(modes), mean_step.add_(means)

    def closure() -> Tensor:
        if not last or not torch.equal(flat, last[0]):
            state = moved()
            terms = energy.differentiate_(*state)
            flat.grad = preconditioner.adjoint_(*state)
            watch(terms)
            last[:] = flat.detach().clone(), torch.stack(list(terms.values())).sum()
        return last[1]

    last: list[Tensor] = []
    closure()
    assert flat.grad is not None
    # L-BFGS divides its first step, and no other, by the gradient's 1-norm.
    rate = _FIRST_STEP * max(float(flat.grad.abs().sum()), 1)
    optimizer = torch.optim.LBFGS([flat], rate, 1, steps, 0, 0, HISTORY, "strong_wolfe")
    optimizer.step(closure)
    optimizer.param_groups[0].update(lr=1, max_iter=steps - 1)
    optimizer.step(closure)
    return moved()
