"""Particles of one frame, and pairs between two frames."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpiv.core.checks import Device, checked
from torchpiv.errors import InputError

MAX_PARTICLES = 20_000_000


class Particles:
    """`positions` (N, 3) in world units, and peak `intensities` (N,) in image counts; 1 if not given."""

    def __init__(self, positions: Tensor, intensities: Tensor | None = None) -> None:
        if len(positions) > MAX_PARTICLES:
            raise InputError(f"{len(positions):,} particles are over the limit of {MAX_PARTICLES:,}; split the volume")
        self.positions = checked("positions", positions, ("N", 3))
        if intensities is None:
            intensities = self.positions.new_ones(len(self.positions))
        self.intensities = checked("intensities", intensities, (len(self.positions),))

    def __repr__(self) -> str:
        return f"Particles({len(self)} on {self.positions.device})"

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, index: Tensor | slice) -> Particles:
        if isinstance(index, Tensor) and index.dtype == torch.bool and index.shape == self.intensities.shape:
            index = index.nonzero()[:, 0].to(self.positions.device)  # several times quicker than two masks
            return Particles(self.positions.index_select(0, index), self.intensities.index_select(0, index))
        return Particles(self.positions[index], self.intensities[index])

    def joined(self, other: Particles) -> Particles:
        """These particles, then those of `other`."""
        return Particles(torch.cat([self.positions, other.positions]), torch.cat([self.intensities, other.intensities]))

    def to(self, device: Device) -> Particles:
        """The same particles on `device`."""
        return Particles(self.positions.to(device), self.intensities.to(device))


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
