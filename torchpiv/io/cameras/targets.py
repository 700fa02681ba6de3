"""Tables of calibration target points."""

import re
from pathlib import Path

import torch
from torch import Tensor

from torchpiv.cameras.matrix import MatrixCamera, fit_matrix
from torchpiv.errors import InputError
from torchpiv.io.tables import read_table

_COLUMN = r"(x|u|col|column|px|xpix|xpx|ximg)_?(cam)?_?\d*|cam_?\d+_?x"
_ROW = r"(y|v|row|py|ypix|ypx|yimg)_?(cam)?_?\d*|cam_?\d+_?y"


def _named(names: list[str]) -> tuple[list[int], list[int]] | None:
    """The columns of X, Y and Z, which are neighbours, and of the pixels, in pairs."""
    lowered = [name.lower() for name in names]
    if all(names.count(axis) == 1 for axis in "XYZ") and {"x", "y"} <= set(names):
        world = [names.index(axis) for axis in "XYZ"]
    elif lowered.count("z") == 1:
        z = lowered.index("z")
        world = [
            min(
                (i for i, name in enumerate(lowered) if name == axis),
                key=lambda i: abs(i - z + 1.4),
                default=z,
            )
            for axis in "xyz"
        ]
    else:
        return None
    columns, rows = (
        [i for i, name in enumerate(lowered) if i not in world and re.fullmatch(p, name)] for p in (_COLUMN, _ROW)
    )
    if len(set(world)) < 3 or not columns or len(columns) != len(rows):
        return None
    return world, [i for pair in zip(columns, rows, strict=True) for i in pair]


def _misfit(points: Tensor, pixels: Tensor) -> float:
    """The pinhole's error over the pixels' spread, or 1 if there is no fit."""
    try:
        error = MatrixCamera(fit_matrix(points, pixels))(points) - pixels
    except (InputError, RuntimeError):
        return 1.0
    return float((error.std(0) / pixels.std(0)).max().nan_to_num(1.0))


def read_targets(path: Path | str) -> tuple[Tensor, Tensor]:
    """World points (N, 3), and their pixels (K, N, 2) in each of the K cameras that the file covers.

    A header names the columns. Without one, five columns are `X Y Z x y` or `x y X Y Z`, whichever a
    camera fits, and more are `X Y Z x1 y1 x2 y2 ...`.
    """
    table = read_table(Path(path))
    width = len(table.rows[0]) if table.rows else 0
    layout = _named(table.names)
    if layout is None and (table.header is not None or width < 5 or width % 2 == 0):
        found = f"the header {table.header}" if table.header else f"{width} columns"
        raise InputError(
            f"{path}: target points need the columns X Y Z x y, or X Y Z x1 y1 x2 y2 ..., but it has {found}"
        )
    values = torch.from_numpy(table.numbers([*layout[0], *layout[1]] if layout else range(width)))
    if layout is None and width == 5:
        other = values.roll(3, 1)
        first, second = _misfit(values[:, :3], values[:, 3:]), _misfit(other[:, :3], other[:, 3:])
        # Four of five columns nearly always determine the rest, so the fits may tie. Pixels are never
        # negative, and unlike a target's coordinates they do not repeat.
        distinct = [
            len(candidate[:, 3:].unique()) * bool((candidate[:, 3:] > -1).all()) for candidate in (values, other)
        ]
        if max(distinct) > 1.5 * min(distinct):
            values = other if distinct[1] > distinct[0] else values
        elif max(first, second) > 3 * min(first, second):
            values = other if second < first else values
        else:
            raise InputError(f"{path}: could be `X Y Z x y` or `x y X Y Z`; add a header line that says which")
    return values[:, :3].contiguous(), values[:, 3:].unflatten(1, (-1, 2)).transpose(0, 1).contiguous()
