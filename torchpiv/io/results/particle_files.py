"""The tables of particles and pairs that a run writes."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from torchpiv.core import Pairs, Particles
from torchpiv.core.backend import fused
from torchpiv.errors import InputError
from torchpiv.io.atomic import atomic
from torchpiv.io.tables import read_table

_MANY = 20_000  # values from which the fused kernel is worth loading


def write_table(path: Path | str, header: str, values: Tensor, digits: Sequence[int] | None = None) -> None:
    """Write `values` (N, C) as CSV with so many `digits`. By default the first three columns, positions, get more."""
    digits, text = digits or [10] * 3 + [7] * (values.shape[1] - 3), None
    if values.numel() > _MANY and fused(values := values.cpu()):
        from torchpiv.kernels import text as kernel

        text = kernel.rows(values, digits)
    row = ",".join(f"%.{own}g" for own in digits) + "\n"
    with atomic(path) as partial, partial.open("wb") as file:
        file.write(f"{header}\n".encode())
        file.write(text or (row * len(values) % tuple(values.flatten().tolist())).encode())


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
    names = [name.lower() for name in table.names]
    if any(names.count(name) != 1 for name in "xyzuvw"):
        raise InputError(f"{path}: is not a table of pairs, whose columns are x, y, z, u, v and w")
    values = torch.from_numpy(table.numbers(map(names.index, "xyzuvw")))
    return values[:, :3], values[:, 3:]
