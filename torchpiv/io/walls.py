"""Walls as people describe them, in a `[walls]` table or on the command line."""

import math
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import torch

from torchpiv.core import Volume
from torchpiv.errors import InputError, doubt, require_positive
from torchpiv.io.paths import existing
from torchpiv.io.stl import read_stl
from torchpiv.io.text import plain
from torchpiv.io.toml_files import checked_table
from torchpiv.walls import Mesh, Plane, Walls
from torchpiv.walls.triangles import on_host, within

__all__ = ["WallSettings", "read_stl", "require_reach"]

_MARGIN = 0.1  # of the volume's longest edge: tracers stay short of a container's walls
_SPECK = 0.005  # of that edge: no body so small is resolved


def _triple(text: str) -> list[float]:
    return [float(number) for number in re.split(r"\s*,\s*|\s+", text.strip().strip("()[]").strip())]


def parse_plane(text: object) -> Plane:
    """The plane "z=0", or "X,Y,Z:NX,NY,NZ" through a point with a normal."""
    words, name = plain(text).strip().lower() if isinstance(text, str) else "", ""
    try:
        if found := re.fullmatch(r"([xyz])\s*=(.+)", words):
            normal = [float(axis == found[1]) for axis in "xyz"]
            point, name = [float(found[2]) if part else 0.0 for part in normal], f"{found[1]}={float(found[2]):g}"
        else:
            point, normal = map(_triple, words.split(":"))
    except ValueError:
        point = normal = []
    if len(point) != 3 or len(normal) != 3 or not all(map(math.isfinite, point + normal)) or not any(normal):
        raise InputError(
            f'{text!r} is not a plane; write "z=0.5", or a point and a normal as "X,Y,Z:NX,NY,NZ", with decimal '
            "points and without a unit"
        )
    vectors = torch.tensor([point, normal], dtype=torch.float64, device="cpu")
    return Plane(vectors[0], vectors[1], name)


@dataclass(frozen=True)
class WallSettings:
    """The keys of a `[walls]` table.

    Attributes:
        planes: Each is such as "z=0", or a point and a normal as "X,Y,Z:NX,NY,NZ", in world units.
        stl: Files of bodies, containers or open sheets.
        scale: World units for one unit of those files.
        offset: Added to their corners after that, in world units.
    """

    planes: Sequence[str] = ()
    stl: Sequence[str] = ()
    scale: float = 1.0
    offset: Sequence[float] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        for key, example in (("planes", '["z=0"]'), ("stl", '["body.stl"]')):
            given = getattr(self, key)
            entries = given if isinstance(given, list | tuple) else [given]
            if not all(isinstance(entry, str | Path) and str(entry).strip() for entry in entries):
                raise InputError(f"{key} must be a list of texts in quotes, such as {example}, not {given!r}")
            object.__setattr__(self, key, tuple(map(str, entries)))
        for text in self.planes:
            parse_plane(text)
        require_positive(scale=self.scale)
        offset = self.offset if isinstance(self.offset, list | tuple) else ()
        if len(offset) != 3 or not all(type(x) in (int, float) and math.isfinite(x) for x in offset):
            raise InputError(f"offset must be three numbers with decimal points, as [0, -1.5, 2], not {self.offset!r}")
        if not self.stl and (self.scale != 1 or any(offset)):
            raise InputError("a scale and an offset apply to the STL files given with them, and there is none; add one")

    def load(self) -> Walls | None:
        """Read the files. None if there is no wall."""
        parts: list[Plane | Mesh] = [parse_plane(text) for text in self.planes]
        for path in map(Path, self.stl):
            triangles = read_stl(path)
            try:
                parts.append(Mesh(triangles * self.scale + triangles.new_tensor(self.offset), path.stem))
            except InputError as error:
                raise InputError(f"{path}: {error}") from error
        return Walls(parts) if parts else None


def wall_settings(table: object) -> WallSettings:
    """From a `[walls]` table."""
    values = checked_table("[walls]", table, (), [key.name for key in fields(WallSettings)])
    try:
        return WallSettings(**values)
    except InputError as error:
        raise InputError(f"[walls] {error}") from error


def wall_table(table: object, folder: Path) -> dict[str, Any]:
    """The `[walls]` table of a file in `folder`, checked, and with paths that hold from anywhere."""
    settings = wall_settings(table)
    return asdict(replace(settings, stl=[str(existing(folder, name).absolute()) for name in settings.stl]))


def _span(low: Sequence[float], high: Sequence[float]) -> str:
    return " to ".join("(" + ", ".join(f"{x:.4g}" for x in corner) + ")" for corner in (low, high))


def require_reach(walls: Walls, volume: Volume) -> None:
    """Refuse a mesh that comes nowhere near `volume`, or is a speck in it, as one in another unit is.

    A plane so far off only gets a warning: a tank's far wall does no harm.
    """
    edge = float(volume.size.max())
    wide, where = volume.grown(_MARGIN * edge), f"{_span(volume.min.tolist(), volume.max.tolist())} {volume.unit}"
    low, high = on_host(wide.min), on_host(wide.max)
    for name, part in zip(walls.names, walls.parts, strict=True):
        missed = not any(len(within(solid.boundary(low, high), low, high)) for solid in part.solids)
        if isinstance(part, Mesh):
            least, most = part.triangles.flatten(0, 1).aminmax(dim=0)
            if missed or (most - least).max() < _SPECK * edge:
                raise InputError(
                    f"the surface {name} spans {_span(least.tolist(), most.tolist())}, and "
                    f"{'misses' if missed else 'is a speck in'} the volume, {where.strip()}; an STL file has no unit, "
                    "so give `scale` and `offset` in [walls], or --stl-scale and --stl-offset"
                )
        elif missed:
            doubt(f"the wall {name} lies far outside the volume, {where.strip()}, and has no effect; check its unit")
