"""All walls of a flow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchpiv.core import Volume
from torchpiv.core.checks import Device, checked
from torchpiv.errors import InputError, doubt
from torchpiv.neighbors.spacing import typical_spacing
from torchpiv.walls.mesh import Mesh
from torchpiv.walls.patches import Surface, patches_of
from torchpiv.walls.plane import Plane
from torchpiv.walls.triangles import on_host

_VOTERS = 10_000  # points that are asked, at most
_DEEP = 0.25  # of the distance between tracers: no error of position puts one further into a solid
_STRAY, _STRAY_SHARE = 2, 0.001  # so many of the points, and such a share more, may be ghosts there


@dataclass(frozen=True, eq=False)
class Walls:
    """Static, no-slip walls. The fluid is what lies on the fluid side of all `parts`."""

    parts: Sequence[Plane | Mesh]

    def __post_init__(self) -> None:
        parts = tuple(self.parts) if isinstance(self.parts, Sequence) else ()
        if not parts or not all(isinstance(part, Plane | Mesh) for part in parts):
            raise InputError(f"walls are a list of one or more of Plane and Mesh, not {self.parts!r}")
        object.__setattr__(self, "parts", parts)

    @property
    def names(self) -> list[str]:
        """A different one for each part: its own, or else such as "plane_1" and "mesh_2"."""
        names: list[str] = []
        for number, part in enumerate(self.parts, 1):
            name = part.name or f"{type(part).__name__.lower()}_{number}"
            while name in names:
                name += f"_{number}"
            names.append(name)
        return names

    def distance(self, points: Tensor) -> Tensor:
        """(...) from `points` (..., 3) to the nearest wall: positive in the fluid, negative in a solid.

        Among over 100,000 points, a mesh's distance is exact within 3 of their spacings, and interpolated beyond.
        It carries no gradient.
        """
        points = checked("points", points, (*["..."] * (getattr(points, "ndim", 2) - 1), 3)).detach()
        return reduce(torch.minimum, (part.distance(points) for part in self.parts))

    def surfaces(self, volume: Volume, spacing: float) -> list[Surface]:
        """For each part, what is wetted of it in `volume` or on its faces, as patches about `spacing` apart."""
        volume.voxel_shape(spacing)  # refuses an absurd spacing
        low, high, owned = on_host(volume.min), on_host(volume.max), [part.solids for part in self.parts]
        solids, surfaces = [solid for own in owned for solid in own], []
        for own in owned:
            found = [patches_of(solid, [s for s in solids if s is not solid], low, high, spacing) for solid in own]
            surfaces.append(
                Surface(*(volume.min.new_tensor(np.concatenate(part)) for part in zip(*found, strict=True)))
            )
        return surfaces

    def facing(self, points: Tensor) -> Walls:
        """The walls with their fluid on the side of most tracers at `points` (N, 3). It warns of many in a solid."""
        points = checked("points", points, ("N", 3)).detach()
        depth, points = _DEEP * typical_spacing(points), points[:: len(points) // _VOTERS + 1]
        if not len(points):
            return self
        walls = Walls([part.facing(points) for part in self.parts])
        for name, part in zip(walls.names, walls.parts, strict=True):
            distances = part.distance(points)
            if (distances < -depth).sum() > _STRAY + _STRAY_SHARE * len(points):
                share = float((distances < 0).double().mean())
                doubt(
                    f"{share:.1%} of the particles lie behind the wall {name}; check its position and unit, unless "
                    "they are ghosts or reflections"
                )
        return walls

    def describe(self) -> dict[str, object]:
        """Each part by its name, as plain values that JSON can hold."""
        return {name: part.describe() for name, part in zip(self.names, self.parts, strict=True)}

    def to(self, device: Device) -> Walls:
        """The same walls on `device`."""
        return Walls([part.to(device) for part in self.parts])
