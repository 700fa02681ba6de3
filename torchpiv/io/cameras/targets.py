"""Tables of calibration target points."""

import re
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.cameras.matrix import MatrixCamera
from torchpiv.cameras.outliers import median_matrix
from torchpiv.errors import InputError
from torchpiv.io.columns import positions
from torchpiv.io.table import Table
from torchpiv.io.tables import read_table

_IMAGE = r"(?:im(?:g|age)?|pix(?:el)?|px|raw|sensor|screen|cam(?:era)?|pos|\d)*"
_COLUMN, _ROW = (f"{_IMAGE}(?:{axis}){_IMAGE}" for axis in ("x|u|col|column|px", "y|v|row|py"))


class Targets(NamedTuple):
    """World `points` (N, 3) in `unit`, their `pixels` (K, N, 2) in each camera, and the line of each."""

    points: Tensor
    pixels: Tensor
    unit: str
    lines: list[int]


def _named(names: list[str]) -> list[int] | None:
    """The columns of X, Y and Z, and then of the pixels, in pairs."""
    bare = [re.sub(r"[\W_]", "", name.lower())[:30] for name in names]
    if bare.count("z") == 1 and not (all(names.count(axis) == 1 for axis in "XYZ") and {"x", "y"} <= set(names)):
        z = bare.index("z")  # x and y may stand twice, and those of the world are its neighbours
        options = [[i for i, name in enumerate(bare) if name == axis] or [z] for axis in "xyz"]
        world = [min(own, key=lambda i: abs(i - z + 1.4)) for own in options]
    else:
        world = next(iter(positions(names)), [])
    columns, rows = (
        [i for i, name in enumerate(bare) if i not in world and re.fullmatch(p, name)] for p in (_COLUMN, _ROW)
    )
    if len(set(world)) < 3 or not columns or len(columns) != len(rows):
        return None
    return world + [i for pair in zip(columns, rows, strict=True) for i in pair]


def _misfit(values: Tensor) -> float:
    """A pinhole's usual error over the pixels' spread, for `values` (N, 5), or 1 if there is no fit."""
    points, pixels = values[:, :3], values[:, 3:]
    try:
        error = MatrixCamera(median_matrix(points, pixels))(points) - pixels
    except (InputError, RuntimeError):
        return 1.0
    return float((error.abs().median(0).values / pixels.std(0)).max().nan_to_num(1.0))


def _unnamed(table: Table) -> list[int] | None:
    """As `_named`, from the values."""
    columns = table.unlabelled(5)
    if len(columns) < 5 or len(columns) % 2 == 0:
        return None
    if len(columns) > 5:
        return columns
    options = columns, columns[2:] + columns[:2]
    values = [torch.from_numpy(table.numbers(option)) for option in options]
    # Four of five columns nearly always determine the rest, so the fits may tie. Pixels are hardly ever
    # negative, and unlike a target's coordinates they do not repeat.
    distinct = [len(own[:, 3:].unique()) * bool((own[:, 3:] < -1).sum() <= len(own) // 20) for own in values]
    if max(distinct) > 1.5 * min(distinct):
        return options[distinct[1] > distinct[0]]
    first, second = map(_misfit, values)
    if max(first, second) > 3 * min(first, second):
        return options[second < first]
    raise InputError(f"{table.path}: could be `X Y Z x y` or `x y X Y Z`; add a header line that says which")


def read_target_table(path: Path, unit: str = "") -> Targets:
    """As `read_targets`, with what else the table says."""
    table = read_table(path)
    columns = _named(table.names) if table.header else _unnamed(table)
    if columns is None:
        found = f"the header {table.header}" if table.header else f"{len(table.numeric)} columns"
        raise InputError(
            f"{path}: target points need the columns X Y Z x y, or X Y Z x1 y1 x2 y2 ..., but it has {found}"
        )
    scales, unit = table.scales(columns[:3], unit)
    pixels = torch.from_numpy(table.numbers(columns[3:])).unflatten(1, (-1, 2)).transpose(0, 1).contiguous()
    return Targets(torch.from_numpy(table.numbers(columns[:3]) * scales), pixels, unit, table.lines)


def read_targets(path: Path | str, unit: str = "") -> tuple[Tensor, Tensor]:
    """World points (N, 3), and their pixels (K, N, 2) in each of the K cameras that the file covers.

    A header names the columns. Without one, five columns are `X Y Z x y` or `x y X Y Z`, whichever a
    camera fits, and more are `X Y Z x1 y1 x2 y2 ...`. Where the table states its unit, the points are
    converted to `unit` if that is given.
    """
    return read_target_table(Path(path), unit)[:2]
