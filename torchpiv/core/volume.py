"""The measurement volume."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpiv.core.checks import Device, checked
from torchpiv.errors import InputError, require_positive

MAX_NODES, MAX_VOXELS = 200_000_000, 4_000_000_000


class Volume:
    """An axis-aligned box. `min` and `max` are (3,) float64 corners, in `unit`."""

    def __init__(self, min: Tensor | Sequence[float], max: Tensor | Sequence[float], unit: str = "") -> None:
        self.min = checked("the volume's min", min, (3,)).double()
        self.max = checked("the volume's max", max, (3,)).double()
        self.unit = unit
        if not (self.min < self.max).all():
            raise InputError(
                f"the volume's min {self.min.tolist()} must be below its max {self.max.tolist()} on every axis"
            )

    def __repr__(self) -> str:
        return f"Volume({self.min.tolist()}, {self.max.tolist()}, {self.unit!r})"

    @classmethod
    def around(cls, points: Tensor, unit: str = "") -> Volume:
        """The smallest box that holds `points` (N, 3)."""
        if len(points) == 0 or not (points.amin(0) < points.amax(0)).all():
            raise InputError("the particles span no volume: they must spread along x, y and z")
        return cls(points.detach().amin(0), points.detach().amax(0), unit)

    @property
    def size(self) -> Tensor:
        """Edge lengths, (3,)."""
        return self.max - self.min

    @property
    def centre(self) -> Tensor:
        """The middle, (3,)."""
        return (self.min + self.max) / 2

    def contains(self, points: Tensor) -> Tensor:
        """Which of `points` (..., 3) lie inside or on a face."""
        return ((points >= self.min) & (points <= self.max)).all(-1)

    def grown(self, margin: float) -> Volume:
        """The box with each face moved outwards by `margin`."""
        return Volume(self.min - margin, self.max + margin, self.unit)

    def voxel_shape(self, voxel: float) -> tuple[int, ...]:
        """As `grid_shape`, for an intensity volume, which may be larger."""
        return self.grid_shape(voxel, MAX_VOXELS)

    def grid_shape(self, spacing: float, limit: int = MAX_NODES) -> tuple[int, ...]:
        """Node counts of the grid that spans the box, faces included, at about `spacing`."""
        require_positive(spacing=spacing)
        shape = tuple(max(2, round(length / spacing) + 1) for length in self.size.tolist())
        if math.prod(shape) > limit:
            raise InputError(
                f"a grid of {' x '.join(map(str, shape))} nodes is over the limit of {limit:,}; "
                "check the volume's unit, or choose a wider grid spacing"
            )
        return shape

    def axes(self, shape: Sequence[int]) -> list[Tensor]:
        """Node coordinates along x, y and z of a grid of `shape` that spans the box."""
        ends = zip(self.min.tolist(), self.max.tolist(), shape, strict=True)
        return [torch.linspace(a, b, n, dtype=torch.float64, device=self.min.device) for a, b, n in ends]

    def nodes(self, shape: Sequence[int]) -> Tensor:
        """Node positions, (nx, ny, nz, 3)."""
        return torch.stack(torch.meshgrid(*self.axes(shape), indexing="ij"), -1)

    def to(self, device: Device) -> Volume:
        """The same box on `device`."""
        return Volume(self.min.to(device), self.max.to(device), self.unit)
