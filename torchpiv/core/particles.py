"""Particles of one frame, and pairs between two frames."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchpiv.core.checks import Device, checked
from torchpiv.errors import InputError

MAX_PARTICLES = 20_000_000


class Particles:
    """`positions` (N, 3) in world units, and peak `intensities` (N,) in image counts; 1 if not given.

    `sizes` (N,), where they are known, are the standard deviations of the particles' images, in pixels.
    """

    def __init__(self, positions: Tensor, intensities: Tensor | None = None, sizes: Tensor | None = None) -> None:
        if len(positions) > MAX_PARTICLES:
            raise InputError(f"{len(positions):,} particles are over the limit of {MAX_PARTICLES:,}; split the volume")
        self.positions = checked("positions", positions, ("N", 3))
        if intensities is None:
            intensities = self.positions.new_ones(len(self.positions))
        self.intensities = checked("intensities", intensities, (len(self.positions),))
        self.sizes = None if sizes is None else checked("sizes", sizes, (len(self.positions),))

    def __repr__(self) -> str:
        return f"Particles({len(self)} on {self.positions.device})"

    def __len__(self) -> int:
        return len(self.positions)

    def _columns(self) -> tuple[Tensor | None, ...]:
        """The constructor's arguments, each with one row for every particle."""
        return self.positions, self.intensities, self.sizes

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> Self:
        columns: list[Any] = [None if column is None else function(column) for column in self._columns()]
        return type(self)(*columns)

    def __getitem__(self, index: Tensor | slice) -> Self:
        if isinstance(index, Tensor) and index.dtype == torch.bool and index.shape == self.intensities.shape:
            rows = index.nonzero()[:, 0].to(self.positions.device)  # several times quicker than a mask for each
            return self._mapped(lambda column: column.index_select(0, rows))
        return self._mapped(lambda column: column[index])

    def joined(self, other: Self) -> Self:
        """These particles, then those of `other`. Sizes are kept if both have them."""
        both = zip(self._columns(), other._columns(), strict=True)
        columns: list[Any] = [None if a is None or b is None else torch.cat([a, b]) for a, b in both]
        return type(self)(*columns)

    def to(self, device: Device) -> Self:
        """The same particles on `device`."""
        return self._mapped(lambda column: column.to(device))


@dataclass(frozen=True, eq=False)
class Pairs:
    """Particles seen in both frames.

    `first` and `second` (M,) index the two frames' particles. `positions` (M, 3) are the middles of
    the `displacements` (M, 3), both in world units.
    """

    first: Tensor
    second: Tensor
    positions: Tensor
    displacements: Tensor

    def __post_init__(self) -> None:
        checked("the pairs' positions", self.positions, (len(self.first), 3))
        checked("the pairs' displacements", self.displacements, (len(self.second), 3))

    @classmethod
    def between(cls, start: Tensor, end: Tensor, first: Tensor, second: Tensor) -> Pairs:
        """The pairs that lead from positions `start[first]` to `end[second]`."""
        a, b = start[first], end[second]
        return cls(first, second, (a + b) / 2, b - a)

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, index: Tensor | slice) -> Pairs:
        return Pairs(self.first[index], self.second[index], self.positions[index], self.displacements[index])

    def to(self, device: Device) -> Pairs:
        """The same pairs on `device`."""
        return Pairs(*(t.to(device) for t in (self.first, self.second, self.positions, self.displacements)))
