"""What a flow should fit and obey. Lengths are in cells, times in frames, and velocities relative to the drift."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchpiv.fluid.box import FourierBox
from torchpiv.fluid.linear import ModeMatrices
from torchpiv.fluid.stencil import Stencil

_PRODUCTS = (0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2)
SCREEN = 0.6  # radians a cell: a residual's weight levels off below this, so that it stays local


class Instant(NamedTuple):
    """The flow in one frame.

    Attributes:
        modes: (3, M) along each mode's `axes`: the pressure's gradient, then the velocity.
        velocity: Three grids.
        surface_force: Three grids of the surface force per unit mass, -grad p + nu lap u; if asked for.
    """

    modes: Tensor
    velocity: list[Tensor]
    surface_force: list[Tensor]


class Synthesis(nn.Module):
    """Modes (3, M), and the means (2, 3) of velocity and surface force, to an `Instant`.

    The velocity has no divergence.
    """

    def __init__(self, box: FourierBox, viscosity: float) -> None:
        super().__init__()
        self.box, axes = box, box.axes.transpose(0, 1)
        friction = viscosity * box.wavenumbers**2
        self.velocity = ModeMatrices(axes[:, 1:] + 0j)
        self.surface_force = ModeMatrices(-axes * torch.stack([torch.ones_like(friction), friction, friction]) + 0j)

    def forward(self, modes: Tensor, means: Tensor, surface_force: bool = True) -> Instant:
        parts = self.velocity(modes[1:]), self.surface_force(modes) if surface_force else ()
        grids = [[self.box.synthesize(x).add_(m) for x, m in zip(own, mean)] for own, mean in zip(parts, means)]  # noqa: B905
        return Instant(modes, *grids)


@dataclass(frozen=True)
class Samples:
    """Measured vectors `values` (3, N) at the points of a `stencil`, with their `variances` (3, N)."""

    stencil: Stencil
    values: Tensor
    variances: Tensor

    def errors(self, grids: list[Tensor]) -> Tensor:
        """What three `grids` give at the points, less the values; (3, N)."""
        return torch.stack([self.stencil.sample(grid) for grid in grids]) - self.values


def _squares(x: Tensor) -> Tensor:
    flat = (torch.view_as_real(x) if x.is_complex() else x).flatten()
    return flat.square().sum().double()


class Misfit(nn.Module):
    """Half the chi-squared of three grids against `Samples`."""

    def forward(self, grids: list[Tensor], samples: Samples) -> Tensor:
        return _squares(samples.errors(grids) * samples.variances.rsqrt()) / 2


class SpectralPrior(nn.Module):
    """The negative log-density of modes (3, M) that are independent and Gaussian, with `variances` (3, M)."""

    def __init__(self, variances: Tensor) -> None:
        super().__init__()
        self.variances, self.factors, self.weight = variances, variances.rsqrt()[..., None], 1.0

    def forward(self, modes: Tensor) -> Tensor:
        return _squares(torch.view_as_real(modes) * self.factors) * self.weight


class Advection(nn.Module):
    """Three velocity grids to the modes (3, M) of (u . grad) u, along each mode's `axes`."""

    def __init__(self, box: FourierBox) -> None:
        super().__init__()
        axes, waves = box.axes, box.waves
        columns = [(axes[:, i] * waves[j] + axes[:, j] * waves[i]) / (1 + (i == j)) for i, j in _PRODUCTS]
        self.box, self.divergence = box, ModeMatrices(1j * torch.stack(columns, 1))

    def forward(self, velocity: list[Tensor]) -> Tensor:
        products = (velocity[i].square() if i == j else velocity[i] * velocity[j] for i, j in _PRODUCTS)
        return self.divergence(torch.stack([self.box.analyse(product) for product in products]))


class _Residual(nn.Module):
    """A derivative of the momentum equation's residual, as a mean square weighted by `mask` (nx, ny, nz).

    The equation does not hold in the padding or in a body. Only a local operator keeps what happens there out of
    the fluid, so the residual is split by its divergence and its curl, never by a projection.
    """

    def __init__(self, box: FourierBox, mask: Tensor) -> None:
        super().__init__()
        self.box, self.weights = box, (mask / mask.sum()).sqrt()
        self.gain = box.wavenumbers / (box.wavenumbers**2 + SCREEN**2).sqrt()
        self.gain = self.gain * (1 - (box.wavenumbers / box.wavenumbers.max()) ** 8)  # a sharp cut-off would ring

    def _mean_square(self, rows: Tensor) -> Tensor:
        return torch.stack([_squares(self.box.synthesize(row) * self.weights) for row in rows]).sum()


class PoissonResidual(_Residual):
    """Of lap p + div (u . grad u - f) = 0, in one frame."""

    def forward(self, modes: Tensor, inertia: Tensor) -> Tensor:
        """From an `Instant`'s `modes`, and those (3, M) of the advection less the force."""
        return self._mean_square((modes[:1] + inertia[:1]) * (1j * self.gain))


class TransportResidual(_Residual):
    """Of the vorticity equation between two frames, by the trapezoidal rule along the `drift` (3,)."""

    def __init__(self, box: FourierBox, mask: Tensor, viscosity: float, drift: Tensor) -> None:
        super().__init__(box, mask)
        self.friction, self.onwards = viscosity * box.wavenumbers**2 / 2, box.shift(drift / 2)
        self.factors = [(self.friction - 1) * self.onwards, self.onwards / 2]
        self.factors += [(self.friction + 1) / self.onwards, 0.5 / self.onwards]
        self.curl = ModeMatrices(1j * self.gain * torch.stack([box.axes[2], -box.axes[1]], 1))

    def forward(self, modes: Tensor, inertia: Tensor, next_modes: Tensor, next_inertia: Tensor) -> Tensor:
        """From both frames' `modes`, and those (3, M) of their advection less the force."""
        terms = zip((modes, inertia, next_modes, next_inertia), self.factors, strict=True)
        return self._mean_square(self.curl(sum(x[1:] * factor for x, factor in terms)))  # type: ignore[arg-type]
