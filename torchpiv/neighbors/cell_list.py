"""Searches in plain torch, at a cost linear in the number of points."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchpiv.neighbors.cells import Cells

_QUERIES, _CANDIDATES = 1 << 17, 1 << 21  # held at a time


def _runs(cells: Cells, starts: Tensor, queries: Tensor) -> tuple[Tensor, Tensor]:
    """The start and length (M, 9) of the runs of sorted points in the 27 cells around each query."""
    (nx, ny, nz), steps = cells.shape, torch.arange(-1, 2, device=queries.device)
    x, y, z = ((queries - cells.origin) / cells.size).floor().clamp(-2, max(cells.shape) + 1).long().T
    x, y, z = x[:, None, None] + steps[:, None], y[:, None, None] + steps, z[:, None, None]
    inside = (x >= 0) & (x < nx) & (y >= 0) & (y < ny)
    column = (x * ny + y) * nz * inside
    first, last = (starts[column + end.clamp(0, nz)] for end in (z - 1, z + 2))
    return first.flatten(1), ((last - first) * inside).flatten(1)


def pairs(queries: Tensor, points: Tensor, radius: float) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """In parts, with ascending queries: the indices (P,) of pairs within `radius`, and their squared distances."""
    queries, points = queries.detach(), points.detach()
    cells = Cells.covering(min(radius, 1e30), points)
    order, starts = cells.sort(points)
    ordered = points[order].T.contiguous()
    for offset in range(0, len(queries), _QUERIES):
        some = queries[offset : offset + _QUERIES]
        first, counts = _runs(cells, starts, some)
        ends = counts.sum(1).cumsum(0)
        cuts = torch.searchsorted(
            ends, torch.arange(1, 2 + int(ends[-1]) // _CANDIDATES, device=ends.device) * _CANDIDATES
        )
        before = torch.nn.functional.pad(ends, (1, 0))[cuts]
        start = done = 0
        for stop, total in zip(*torch.stack([cuts, before]).tolist(), strict=True):
            lengths, size = counts[start:stop].flatten(), total - done
            run = torch.repeat_interleave(lengths, output_size=size)
            place = (first[start:stop].flatten() + lengths - lengths.cumsum(0))[run]
            place += torch.arange(size, device=run.device)
            row = run.div_(9, rounding_mode="floor").add_(start)
            squares = (some.T.contiguous().index_select(1, row) - ordered.index_select(1, place)).square_().sum(0)
            near = (squares < radius * radius).nonzero()[:, 0]
            yield row[near] + offset, order[place[near]], squares[near]
            start, done = stop, total


def nearest(queries: Tensor, points: Tensor, k: int, radius: float) -> tuple[Tensor, Tensor]:
    """See `search.nearest`; `radius` is finite."""
    distances = queries.new_full((len(queries), k + 1), math.inf)  # the last column takes what is left over
    index = torch.full_like(distances, -1, dtype=torch.long)
    for row, column, squares in pairs(queries, points, radius):
        order = (2 * (row - row[:1]) + squares.double() / radius**2).argsort(stable=True)
        rank = (torch.arange(len(row), device=row.device) - torch.searchsorted(row, row)).clamp_max(k)
        index[row, rank], distances[row, rank] = column[order], squares[order].sqrt()
    return index[:, :k].contiguous(), distances[:, :k].contiguous()
