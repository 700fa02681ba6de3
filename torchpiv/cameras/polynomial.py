"""Polynomial cameras, and polynomial corrections of any camera."""

import itertools

import torch
from torch import Tensor

from torchpiv.cameras.base import Camera, parameter
from torchpiv.core.checks import checked
from torchpiv.errors import InputError

_MAX_POWER = 12


def exponents_up_to(degree: int) -> list[tuple[int, ...]]:
    """The powers of x, y and z in every monomial of at most this degree, lowest first."""
    return sorted((p for p in itertools.product(range(degree + 1), repeat=3) if sum(p) <= degree), key=sum)


def _monomial(powers: tuple[int, ...], axes: Tensor, known: dict[tuple[int, ...], Tensor]) -> Tensor:
    """One product from a lower one. As a closure it would keep `known` alive until the garbage collector ran."""
    if powers not in known:
        axis = next(a for a in range(3) if powers[a])
        known[powers] = _monomial(tuple(p - (a == axis) for a, p in enumerate(powers)), axes, known) * axes[axis]
    return known[powers]


class PolynomialCamera(Camera):
    """Soloff's model: each pixel coordinate is a polynomial in `(point - centre) / extent`.

    Args:
        exponents: (T, 3) the whole powers of x, y and z in each term.
        coefficients: (2, T) for the column and the row.
        centre: (3,), by default 0.
        extent: (3,), by default 1.
        shape: Rows and columns of the image, if known.
    """

    exponents: Tensor
    centre: Tensor
    extent: Tensor

    def __init__(
        self,
        exponents: Tensor,
        coefficients: Tensor,
        centre: Tensor | None = None,
        extent: Tensor | None = None,
        shape: tuple[int, int] | None = None,
    ) -> None:
        super().__init__()
        powers = checked("exponents", exponents, ("T", 3))
        if ((powers != powers.round()) | (powers < 0) | (powers > _MAX_POWER)).any():
            raise InputError(f"exponents must be whole numbers from 0 to {_MAX_POWER}")
        self.coefficients = parameter(checked("coefficients", coefficients, (2, len(powers))))
        ones = self.coefficients.new_ones(3)
        self.register_buffer("exponents", powers.long().to(ones.device))
        self.register_buffer("centre", 0 * ones if centre is None else checked("centre", centre, (3,)).double())
        self.register_buffer("extent", ones if extent is None else checked("extent", extent, (3,)).double())
        self.shape = shape

    def terms(self, points: Tensor) -> Tensor:
        """The monomials (T, N) at `points` (N, 3)."""
        axes = ((points.T - self.centre[:, None]) / self.extent[:, None]).contiguous()
        known: dict[tuple[int, ...], Tensor] = {(0, 0, 0): 1 + 0 * axes[0]}
        return torch.stack([_monomial(tuple(powers), axes, known) for powers in self.exponents.tolist()])

    def project(self, points: Tensor) -> Tensor:
        parts = [self.coefficients @ self.terms(chunk) for chunk in points.reshape(-1, 3).split(1 << 15)]
        return torch.cat(parts, 1).T.reshape(*points.shape[:-1], 2)


class CorrectedCamera(Camera):
    """A camera `base` whose pixels are moved by the output of `correction`."""

    def __init__(self, base: Camera, correction: PolynomialCamera) -> None:
        super().__init__()
        self.base, self.correction, self.shape = base, correction, base.shape

    def project(self, points: Tensor) -> Tensor:
        return self.base.project(points) + self.correction.project(points)
