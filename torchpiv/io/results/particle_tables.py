"""Particles from any program's table."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torchpiv.core import Particles
from torchpiv.errors import InputError
from torchpiv.io.columns import positions
from torchpiv.io.table import Table
from torchpiv.io.tables import read_table

_INTENSITIES = ("intensity", "brightness")
_INSTANT = r"frame([ _]?(id|no|nr|number|index))?|time([ _]?step)?"
_NAME_THEM = "add a first line that names the columns, such as x,y,z"


class ParticleTable(NamedTuple):
    """A file's `particles`, their `unit` if it is known, and each one's line.

    They are `altered` if they were converted, or if a column before them was passed over without a header to say so.
    """

    particles: Particles
    unit: str
    lines: list[int]
    altered: bool


def _of_openptv(table: Table) -> list[int] | None:
    """The positions in `rt_is` or `ptv_is`: a count, then rows that start with a number or with two links."""
    if not (table.title and re.fullmatch(r"[0-9]{1,12}", count := table.title[-1].strip(' \t,;"'))):
        return None
    width = len(table.rows[0]) if table.rows else 8
    whole = (table.numbers(range(width)) % 1 == 0).all(0) if table.numeric == list(range(width)) else [True] * width
    linked = width in (5, 6) and whole[0] and whole[1]
    if not linked and not (width > 5 and whole[0] and all(whole[4:])):
        return None
    if int(count) != len(table.rows):
        raise InputError(f"{table.path}: announces {count} particles, but holds {len(table.rows)}; it may be cut short")
    return [2, 3, 4] if linked else [1, 2, 3]


def _unnamed(table: Table) -> list[int]:
    columns = table.unlabelled(3)
    if len(columns) not in (3, 4):
        raise InputError(f"{table.path}: has {len(table.numeric)} columns of numbers and no header; {_NAME_THEM}")
    values = table.numbers(columns)
    whole = (values % 1 == 0).all(0)
    if len(values) > 3 and whole[0] and not whole[1:3].any():
        raise InputError(
            f"{table.path}: column {columns[0] + 1} holds only whole numbers, so may not be x; {_NAME_THEM}"
        )
    return columns[:3] if len(values) > 2 and (np.diff(values[:, -1]) == 1).all() else columns


def _named(table: Table) -> list[int]:
    names, options = [name.lower() for name in table.names], positions(table.names)
    if len(options) != 1:
        raise InputError(f"{table.path}: needs one column each named x, y and z, but its header is {table.header}")
    for k, name in enumerate(names):
        if re.fullmatch(_INSTANT, name) and (count := len({row[k].strip() for row in table.rows})) > 1:
            raise InputError(f"{table.path}: its column {name} has {count} values; give one table for each frame")
    if table.zones > 1:
        raise InputError(f"{table.path}: holds {table.zones} zones; give one file for each frame")
    bright = [names.index(name) for name in _INTENSITIES if name in names]
    return options[0] + [k for k in bright if any(row[k].strip() for row in table.rows)][:1]


def read_particle_table(path: Path, unit: str = "") -> ParticleTable:
    """As `read_particles`, with what else the table says."""
    table = read_table(path)
    if table.header:
        columns = _named(table)
    elif found := _of_openptv(table):
        table, columns = table._replace(unit="mm"), found
    else:
        columns = _unnamed(table)
    scales, unit = table.scales(columns[:3], unit)
    places, altered = table.numbers(columns[:3]) * scales, scales != [1] * 3 or not (table.header or columns[0] == 0)
    intensities, sizes = torch.from_numpy(table.numbers(columns[3:]))[:, 0] if columns[3:] else None, None
    if table.names[:5] == ["x", "y", "z", "intensity", "size"]:  # another program's `size` may be anything
        with suppress(InputError):
            sizes = torch.from_numpy(table.numbers([4]))[:, 0]
    try:
        return ParticleTable(Particles(torch.from_numpy(places), intensities, sizes), unit, table.lines, altered)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def read_particles(path: Path | str, unit: str = "") -> Particles:
    """Particles from a table with columns for x, y, z and, optionally, `intensity` and `size`.

    Without a header, three columns are x, y and z, and a fourth is the intensity; a column that numbers the rows is
    passed over. Tecplot's files and OpenPTV's `rt_is` and `ptv_is` are read too. Where the table states its unit,
    positions are converted to `unit` if that is given.
    """
    return read_particle_table(Path(path), unit).particles
