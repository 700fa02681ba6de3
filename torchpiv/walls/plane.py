"""A flat wall."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchpiv.core.checks import Device, checked
from torchpiv.errors import InputError
from torchpiv.walls.triangles import Array, Solid, lengths, on_host, unit


class _HalfSpace(NamedTuple):
    """A `Solid`."""

    point: Array
    normal: Array

    def distance(self, points: Array) -> Array:
        return (points - self.point) @ self.normal

    def project(self, points: Array) -> Array:
        return points - self.distance(points)[:, None] * self.normal

    def boundary(self, low: Array, high: Array) -> Array:
        u = unit(np.cross(self.normal, np.eye(3)[np.abs(self.normal).argmin()]))
        v = np.cross(self.normal, u)
        return self.project((low + high)[None] / 2) + lengths(high - low) * np.array([[-u - v, 3 * u - v, 3 * v - u]])


@dataclass(frozen=True, eq=False)
class Plane:
    """An unbounded wall, behind which all is solid.

    Attributes:
        point: (3,) on it, in world units.
        normal: (3,) into the fluid; it is brought to length 1.
        name: For messages and results.
    """

    point: Tensor
    normal: Tensor
    name: str = ""

    def __post_init__(self) -> None:
        point = checked("a plane's point", self.point, (3,)).double()
        normal = checked("a plane's normal", self.normal, (3,)).double().to(point.device)
        if not normal.any():
            raise InputError("a plane's normal is 0, 0, 0; give the direction from the wall into the fluid")
        normal = normal / normal.abs().max()
        object.__setattr__(self, "point", point)
        object.__setattr__(self, "normal", normal / normal.norm())

    @property
    def solids(self) -> list[Solid]:
        """What it is made of."""
        return [_HalfSpace(on_host(self.point), on_host(self.normal))]

    def distance(self, points: Tensor) -> Tensor:
        """See `Walls.distance`."""
        return (points - self.point.to(points)) @ self.normal.to(points)

    def facing(self, points: Tensor) -> Plane:
        """With the fluid on the side of most `points` (N, 3)."""
        return replace(self, normal=-self.normal) if self.distance(points).sign().sum() < 0 else self

    def describe(self) -> dict[str, object]:
        """As plain values that JSON can hold."""
        return {"point": self.point.tolist(), "normal": self.normal.tolist()}

    def to(self, device: Device) -> Plane:
        """The same plane on `device`."""
        return replace(self, point=self.point.to(device))
