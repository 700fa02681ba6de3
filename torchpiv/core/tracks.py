"""Particles that are followed through a film."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpiv.core.checks import Device, checked
from torchpiv.errors import InputError


@dataclass(frozen=True, eq=False)
class Tracks:
    """One row for each particle in each frame, R in all, in any order. Lengths are in world units.

    Attributes:
        numbers: (R,) whole numbers that say which track a row belongs to.
        frames: (R,) whole numbers that count evenly spaced instants.
        positions: (R, 3).
        velocities: (R, 3) a second, once the tracks are smoothed.
        accelerations: (R, 3) a second squared, likewise.
        std: (R, 3, 3) the standard deviations of position, velocity and acceleration, each along x, y and z.
        intensities: (R,) peaks in image counts, where they are known; 0 where a particle was hidden.
    """

    numbers: Tensor
    frames: Tensor
    positions: Tensor
    velocities: Tensor | None = None
    accelerations: Tensor | None = None
    std: Tensor | None = None
    intensities: Tensor | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "positions", checked("the tracks' positions", self.positions, ("R", 3)))
        rows = len(self.positions)
        for name in ("numbers", "frames"):
            column = getattr(self, name)
            if not isinstance(column, Tensor) or column.shape != (rows,) or column.is_floating_point():
                raise InputError(f"the tracks' {name} must be a tensor of {rows} whole numbers, one for each position")
            object.__setattr__(self, name, column.long())
        for name, shape in (("velocities", (3,)), ("accelerations", (3,)), ("std", (3, 3)), ("intensities", ())):
            if (column := getattr(self, name)) is not None:
                object.__setattr__(self, name, checked(f"the tracks' {name}", column, (rows, *shape)))

    def __repr__(self) -> str:
        return f"Tracks({len(self)} rows on {self.positions.device})"

    def __len__(self) -> int:
        return len(self.positions)

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> Tracks:
        columns: list[Any] = [None if column is None else function(column) for column in vars(self).values()]
        return Tracks(*columns)

    def __getitem__(self, index: Tensor | slice) -> Tracks:
        rows = index.nonzero()[:, 0] if isinstance(index, Tensor) and index.dtype == torch.bool else index
        return self._mapped(lambda column: column[rows])

    @classmethod
    def joined(cls, parts: Sequence[Tracks]) -> Tracks:
        """The rows of all `parts`, with the columns that all of them have."""
        each = zip(*(vars(part).values() for part in parts), strict=True)
        columns: list[Any] = [None if any(own is None for own in column) else torch.cat(column) for column in each]
        return cls(*columns)

    def at(self, frame: int) -> Tracks:
        """The rows of one frame."""
        return self[self.frames == frame]

    def lengths(self) -> Tensor:
        """(R,) how many rows each row's track has."""
        _, track, counts = self.numbers.unique(return_inverse=True, return_counts=True)
        return counts[track]

    def to(self, device: Device) -> Tracks:
        """The same tracks on `device`."""
        return self._mapped(lambda column: column.to(device))
