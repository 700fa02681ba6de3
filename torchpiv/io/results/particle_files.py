"""Particle and pair tables."""

from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from torchpiv.core import Pairs, Particles
from torchpiv.errors import InputError
from torchpiv.io.atomic import atomic
from torchpiv.io.tables import read_table


def read_particles(path: Path | str) -> Particles:
    """Particles from a table with the columns `x`, `y`, `z` and, optionally, `intensity` and `size`.

    Without a header, three columns are taken as x, y and z, and a fourth as the intensity.
    """
    table = read_table(Path(path))
    names = [name.lower() for name in table.names]
    width = len(table.rows[0]) if table.rows else 0
    if table.header is None and width in (3, 4):
        columns = list(range(width))
    elif all(names.count(axis) == 1 for axis in "xyz"):
        columns = [names.index(name) for name in ("x", "y", "z", "intensity") if name in names]
    else:
        found = f"its header is {table.header}" if table.header else f"it has {width} columns and no header"
        raise InputError(f"{path}: needs one column each named x, y and z, but {found}")
    values = torch.from_numpy(table.numbers(columns))
    sizes = None
    if names[:5] == ["x", "y", "z", "intensity", "size"]:  # another program's `size` may be anything
        with suppress(InputError):
            sizes = torch.from_numpy(table.numbers([4]))[:, 0]
    return Particles(values[:, :3].contiguous(), values[:, 3].contiguous() if len(columns) > 3 else None, sizes)


def write_table(path: Path | str, header: str, values: Tensor) -> None:
    """Write `values` (N, C) as CSV. The first three columns are positions, and get more digits."""
    row = ",".join(["%.10g"] * 3 + ["%.7g"] * (values.shape[1] - 3)) + "\n"
    with atomic(path) as partial:
        partial.write_text(f"{header}\n" + row * len(values) % tuple(values.flatten().tolist()), encoding="utf-8")


def write_particles(path: Path | str, particles: Particles) -> None:
    """Write `x,y,z,intensity`, and `size` if the particles have sizes."""
    columns = [particles.intensities] + ([] if particles.sizes is None else [particles.sizes])
    header = "x,y,z,intensity" + ",size" * (len(columns) - 1)
    write_table(path, header, torch.cat([particles.positions, torch.stack(columns, 1)], 1))


def write_pairs(path: Path | str, pairs: Pairs, dt: float) -> None:
    """Write `x,y,z,u,v,w`: the middle of each displacement, and the velocity in world units a second."""
    write_table(path, "x,y,z,u,v,w", torch.cat([pairs.positions, pairs.displacements / dt], 1))


def read_pairs(path: Path | str) -> tuple[Tensor, Tensor]:
    """The positions and velocities, each (M, 3), that `write_pairs` wrote."""
    table = read_table(Path(path))
    if table.names[:6] != list("xyzuvw"):
        raise InputError(f"{path}: is not a table of pairs, whose columns are x, y, z, u, v and w")
    values = torch.from_numpy(table.numbers(range(6)))
    return values[:, :3], values[:, 3:]
