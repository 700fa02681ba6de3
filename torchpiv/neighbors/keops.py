"""Block-sparse KeOps reductions. Nothing else imports pykeops."""

import contextlib
import functools
import math
import sys
import warnings
from typing import Any

import torch
from torch import Tensor

from torchpiv.neighbors.cells import Cells, box_spacing

_SPACINGS_PER_CELL = 2.2  # smaller blocks cost more in overhead than they save


@functools.cache
def _lazy_tensor(device: torch.device) -> Any:
    """KeOps's `LazyTensor` if it gives the right sum on `device`, else None, which is said once."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            import pykeops

            pykeops.set_verbose(False)
            import pykeops.config
            from pykeops.torch import LazyTensor

            # Without a toolkit it would hand the device's pointers to its CPU code, which no `except` survives.
            if device.type != "cpu" and not (device.type == "cuda" and pykeops.config.gpu_available):
                raise ValueError(f"it finds no toolkit for {device.type}")
            one = torch.ones(2, 1, device=device)
            if (LazyTensor(one, axis=0) * LazyTensor(one, axis=1)).sum(1).tolist() != [[2], [2]]:
                raise ValueError("its sums are wrong")
    except Exception as error:  # a failed build surfaces as OSError, ValueError or ImportError
        warnings.warn(
            f"KeOps cannot run on {device} ({error}); neighbour searches use plain torch instead. "
            "KeOps needs a C++ compiler, the CUDA toolkit for a GPU, and another system than native Windows.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    return LazyTensor


def available(device: torch.device | str = "cpu") -> bool:
    """Whether KeOps works on `device`. The first call compiles a probe."""
    return _lazy_tensor(torch.device(device)) is not None


def _blocks(cells: Cells, mine: Tensor, theirs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """KeOps's ranges for each occupied cell against its 27 neighbours, which form nine runs along z."""
    cell = (mine.diff() > 0).nonzero()[:, 0]
    nx, ny, nz = cells.shape
    steps = torch.arange(-1, 2, device=cell.device)
    x = (cell // (ny * nz))[:, None, None] + steps[:, None]
    y = (cell // nz % ny)[:, None, None] + steps
    z = (cell % nz)[:, None, None]
    inside = (x >= 0) & (x < nx) & (y >= 0) & (y < ny)
    column = (x * ny + y) * nz * inside
    runs = torch.stack([theirs[column + (z - 1).clamp_min(0)], theirs[column + (z + 2).clamp_max(nz)]], -1)
    rows = torch.stack([mine[cell], mine[cell + 1]], 1)
    return rows, inside.sum((1, 2)).cumsum(0), runs[inside]


def _squared_distances(queries: Tensor, points: Tensor, radius: float) -> tuple[Any, Any, Tensor, Tensor]:
    """Lazy squared distances, in radii, between both clouds sorted by cell; the ranges; both orders."""
    cells = Cells.covering(max(radius, _SPACINGS_PER_CELL * box_spacing(points)), queries, points)
    (rows, row_starts), (columns, column_starts) = cells.sort(queries), cells.sort(points)
    ranges = (*_blocks(cells, row_starts, column_starts), *_blocks(cells, column_starts, row_starts))
    lazy = _lazy_tensor(queries.device)
    x, y = (queries[rows] - cells.origin) / radius, (points[columns] - cells.origin) / radius
    return lazy(x.contiguous(), axis=0).sqdist(lazy(y.contiguous(), axis=1)), ranges, rows, columns


def radius_sum(queries: Tensor, points: Tensor, values: Tensor, radius: float, decay: float) -> Tensor:
    """See `search.radius_sum`."""
    squares, ranges, rows, columns = _squared_distances(queries, points, radius)
    lazy = _lazy_tensor(queries.device)
    weights = (1 - squares).step() * (lazy(values.new_tensor([-decay])) * squares).exp()
    terms = weights * lazy(values[columns].contiguous(), axis=1)
    terms.ranges = ranges
    return terms.sum(1)[rows.argsort()]


def nearest(queries: Tensor, points: Tensor, k: int, radius: float) -> tuple[Tensor, Tensor]:
    """See `search.nearest`; `radius` is finite."""
    squares, ranges, rows, columns = _squared_distances(queries, points, radius)
    squares.ranges = ranges
    # Each K is a formula of its own to compile, so few are used.
    values, index = squares.Kmin_argKmin(max(4, 2 ** math.ceil(math.log2(k))), dim=1)
    back = rows.argsort()
    values, index = values[back, :k], index[back, :k]
    near = values < 1  # too few candidates are padded with index 0 and an infinite value
    return torch.where(near, columns[index * near], -1), torch.where(near, values.sqrt() * radius, math.inf)
