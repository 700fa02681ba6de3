"""Separable convolution in place: the twin of `neighbors.blur.blur_`."""

import numpy as np
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, parallel, share, threads
from torchpiv.kernels.simd import LANES, load, store, zeros

_STRIP = 64  # values convolved side by side


@parallel
def _convolve(part: int, parts: int, grid: Array, taps: Array, scratch: Array) -> None:
    """Convolve `grid` (outer, count, inner) along its middle axis."""
    outer, count, inner = grid.shape
    strips, reach = (inner + _STRIP - 1) // _STRIP, len(taps) // 2
    line, result = scratch[part, 0], scratch[part, 1]
    start, stop = share(outer * strips, part, parts)
    for task in range(start, stop):
        plane, left = grid[task // strips], task % strips * _STRIP
        width = min(_STRIP, inner - left)
        for i in range(reach * width):
            line[i] = line[(reach + count) * width + i] = 0
        rows, run = (1, count * inner) if strips == 1 else (count, width)  # a whole plane is one run
        for row in range(rows):
            source, target = row * inner + left, (reach + row) * width
            for i in range(0, run - LANES + 1, LANES):
                store(line, target + i, load(plane, source + i))
            for i in range(run - run % LANES, run):
                line[target + i] = plane[(source + i) // inner, (source + i) % inner]
        for at in range(0, count * width, LANES):
            value = zeros(line)
            for tap in range(len(taps)):
                value += load(line, at + tap * width) * taps[tap]
            store(result, at, value)
        for row in range(rows):
            source, target = row * width, row * inner + left
            for i in range(0, run - LANES + 1, LANES):
                store(plane, target + i, load(result, source + i))
            for i in range(run - run % LANES, run):
                plane[(target + i) // inner, (target + i) % inner] = result[source + i]


def blur_(grid: Tensor, taps: tuple[float, ...], axes: tuple[int, ...]) -> Tensor:
    """See `neighbors.blur.blur_`."""
    values, (nx, ny, nz, channels) = array(grid), grid.shape
    scratch = np.zeros((threads(), 2, (max(nx, ny, nz) + len(taps)) * _STRIP + LANES), values.dtype)
    for axis in axes:
        shape = ((1, nx, -1), (nx, ny, -1), (-1, nz, channels))[axis]
        _convolve(values.reshape(shape), np.array(taps, values.dtype), scratch)
    return grid
