"""Separable interpolation at scattered points, and its adjoint: the twins of `fluid.stencil`."""

import numpy as np
import torch
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, blank, parallel, share
from torchpiv.kernels.simd import LANES, load, store, total, zeros

_TAPS = 6  # the other lanes' weights are 0


@parallel
def _gather(part: int, parts: int, grid: Array, corners: Array, weights: Array, out: Array) -> None:
    _, ny, nz = grid.shape
    start, stop = share(len(corners), part, parts)
    for m in range(start, stop):
        column = zeros(grid)
        for i in range(_TAPS):
            row = zeros(grid)
            for j in range(_TAPS):
                row += load(grid, corners[m] + (i * ny + j) * nz) * weights[m, 1, j]
            column += row * weights[m, 0, i]
        out[m] = total(column * load(weights, (3 * m + 2) * LANES))


@parallel
def _spread(part: int, parts: int, values: Array, corners: Array, weights: Array, grid: Array) -> None:
    """Each thread owns a slab of the grid along x."""
    nx, ny, nz = grid.shape
    start, stop = share(nx, part, parts)
    for m in range(len(corners)):
        first, column = corners[m] // (ny * nz), load(weights, (3 * m + 2) * LANES) * values[m]
        for i in range(max(start - first, 0), min(stop - first, _TAPS)):
            row = column * weights[m, 0, i]
            for j in range(_TAPS):
                at = corners[m] + (i * ny + j) * nz
                store(grid, at, load(grid, at) + row * weights[m, 1, j])


def gather(grid: Tensor, corners: Tensor, weights: Tensor) -> Tensor:
    """See `Stencil.sample`."""
    out = blank(corners.shape, grid)
    _gather(array(grid), array(corners), array(weights), array(out))
    return out


def spread(values: Tensor, corners: Tensor, weights: Tensor, shape: tuple[int, ...]) -> Tensor:
    """See `Stencil.spread`."""
    grid = np.zeros(shape, array(weights).dtype)
    _spread(array(values), array(corners), array(weights), grid)
    return torch.from_numpy(grid)
