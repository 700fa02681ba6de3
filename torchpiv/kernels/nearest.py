"""Nearest neighbours through a cell grid: the twin of `neighbors.search.nearest`."""

import numpy as np
import torch
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, parallel, share
from torchpiv.kernels.simd import floor


@parallel
def _nearest(
    part: int,
    parts: int,
    queries: Array,
    points: Array,
    order: Array,
    starts: Array,
    shape: tuple[int, int, int],
    radius: float,
    guess: float,
    index: Array,
    squares: Array,
) -> None:
    """Lengths are in cells. The search widens from `guess` until it has enough or reaches `radius`."""
    k = index.shape[1]
    start, stop = share(len(queries), part, parts)
    for q in range(start, stop):
        x, y, z = queries[q, 0], queries[q, 1], queries[q, 2]
        best, chosen = squares[q], index[q]
        reach = min(guess, radius)
        while True:
            found, bar = 0, reach * reach
            bottom, top = max(0, floor(z - reach)), min(shape[2], floor(z + reach) + 1)
            for i in range(max(0, floor(x - reach)), min(shape[0], floor(x + reach) + 1) if bottom < top else 0):
                for j in range(max(0, floor(y - reach)), min(shape[1], floor(y + reach) + 1)):
                    column = (i * shape[1] + j) * shape[2]
                    for n in range(np.uint64(starts[column + bottom]), np.uint64(starts[column + top])):
                        square = (points[n, 0] - x) ** 2 + (points[n, 1] - y) ** 2 + (points[n, 2] - z) ** 2
                        if square < bar:
                            place = min(found, k - 1)
                            while place > 0 and best[place - 1] > square:
                                best[place], chosen[place] = best[place - 1], chosen[place - 1]
                                place -= 1
                            best[place], chosen[place] = square, order[n]
                            found += 1
                            if found >= k:
                                bar = best[k - 1]
            if found >= min(k, len(points)) or reach >= radius:
                break
            reach = min(1.4 * reach, radius)
        for place in range(found, k):
            best[place], chosen[place] = np.inf, -1


def nearest(
    queries: Tensor,
    points: Tensor,
    order: Tensor,
    starts: Tensor,
    shape: tuple[int, int, int],
    k: int,
    radius: float,
    guess: float,
) -> tuple[Tensor, Tensor]:
    """Indices and squared distances, for float64 coordinates in cells from the grid's corner."""
    index, squares = np.empty((len(queries), k), np.int64), np.empty((len(queries), k))
    grid = array(points[order]), array(order), array(starts), shape
    _nearest(array(queries), *grid, float(radius), float(guess), index, squares)
    return torch.from_numpy(index), torch.from_numpy(squares)
