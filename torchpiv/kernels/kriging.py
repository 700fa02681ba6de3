"""Small kriging systems, one in each vector lane: the twin of `flow.field.kriging.krige`.

The Cholesky factor of the neighbours' covariance is continued through three rows for the query and one
for the data, which yields the prediction and its covariance without a back-substitution.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpiv.kernels.runtime import Array, aligned, array, inline, parallel, share, threads
from torchpiv.kernels.simd import LANES, lane, load, sqrt, store, where_less, zeros


@inline
def _radial(squares: Any, length: float, variances: Array, potential: float) -> tuple[Any, Any]:
    """The covariance's isotropic and radial parts. Each layer's Gaussian is the next one's fourth power."""
    scale = 0.5 / length**2
    for _ in range(len(variances) + 2):
        scale *= 0.25
    x = squares * scale
    gauss = 1 / (1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24)))))
    isotropic = along = squares * 0
    for j in range(len(variances) + 1, -1, -1):
        gauss = where_less(gauss, 1e-30, 0, gauss * gauss)
        gauss *= gauss
        scale *= 4
        if j < len(variances):
            isotropic += gauss * variances[j]
            along += gauss * (variances[j] * scale)
    return isotropic - along * squares * (1 - potential), along * (1 - 3 * potential)


@inline
def _dot(matrix: Array, a: int, b: int, count: int) -> Any:
    """The inner product of the first `count` entries of two rows."""
    even = odd = zeros(matrix)
    a, b = a * matrix.shape[1] * LANES, b * matrix.shape[1] * LANES
    for c in range(0, (count - 1) * LANES, 2 * LANES):
        even += load(matrix, a + c) * load(matrix, b + c)
        odd += load(matrix, a + c + LANES) * load(matrix, b + c + LANES)
    if count % 2:
        even += load(matrix, a + (count - 1) * LANES) * load(matrix, b + (count - 1) * LANES)
    return even + odd


@inline
def _assemble(points: Array, model: tuple[float, Array, Array, float], matrix: Array) -> None:
    """Fill the lower triangle. `points` (k + 1, 4, LANES) holds x, y, z, and 1 where there is a point."""
    length, variances, noise, potential = model
    k, width = len(points) - 1, matrix.shape[1]
    for i in range(k + 1):
        for j in range(i + 1):
            a, b = 4 * i * LANES, 4 * j * LANES
            dx, dy = load(points, a) - load(points, b), load(points, a + LANES) - load(points, b + LANES)
            dz = load(points, a + 2 * LANES) - load(points, b + 2 * LANES)
            real = load(points, a + 3 * LANES) * load(points, b + 3 * LANES)
            isotropic, along = _radial(dx * dx + dy * dy + dz * dz, length, variances, potential)
            isotropic, along = isotropic * real, along * real
            for r, offset in enumerate((dx, dy, dz)):
                at = ((3 * i + r) * width + 3 * j) * LANES
                store(matrix, at, along * offset * dx)
                store(matrix, at + LANES, along * offset * dy)
                store(matrix, at + 2 * LANES, along * offset * dz)
                diagonal = isotropic + noise[r] if i == j < k else isotropic
                store(matrix, at + r * LANES, load(matrix, at + r * LANES) + diagonal)


@inline
def _reduced(matrix: Array, r: int, c: int) -> tuple[Any, Any, Any]:
    """Three entries of row `r` from column `c` on, less what the columns before them account for."""
    width = matrix.shape[1] * LANES
    row, top = r * width, c * width
    x, y, z = load(matrix, row + c * LANES), load(matrix, row + (c + 1) * LANES), load(matrix, row + (c + 2) * LANES)
    for j in range(0, c * LANES, LANES):
        own = load(matrix, row + j)
        x -= own * load(matrix, top + j)
        y -= own * load(matrix, top + width + j)
        z -= own * load(matrix, top + 2 * width + j)
    return x, y, z


@inline
def _put(matrix: Array, r: int, c: int, x: Any, y: Any, z: Any) -> None:
    at = (r * matrix.shape[1] + c) * LANES
    store(matrix, at, x)
    store(matrix, at + LANES, y)
    store(matrix, at + 2 * LANES, z)


@inline
def _factor(matrix: Array, size: int) -> None:
    """Eliminate the first `size` columns, three for each reading of a row. The diagonal keeps its reciprocals."""
    for c in range(0, size, 3):
        first, second, third = _reduced(matrix, c, c), _reduced(matrix, c + 1, c), _reduced(matrix, c + 2, c)
        xx = 1 / sqrt(first[0])
        yx, zx = second[0] * xx, third[0] * xx
        yy = 1 / sqrt(second[1] - yx * yx)
        zy = (third[1] - zx * yx) * yy
        zz = 1 / sqrt(third[2] - zx * zx - zy * zy)
        _put(matrix, c, c, xx, yx, zx)
        _put(matrix, c + 1, c, yx, yy, zy)
        _put(matrix, c + 2, c, zx, zy, zz)
        for r in range(c + 3, size + 4):
            x, y, z = _reduced(matrix, r, c)
            x *= xx
            y = (y - x * yx) * yy
            _put(matrix, r, c, x, y, (z - x * zx - y * zy) * zz)


@inline
def _back_substitute(matrix: Array, row: int, size: int) -> None:
    width = matrix.shape[1]
    for c in range(size - 1, -1, -1):
        weight = load(matrix, (row * width + c) * LANES) * load(matrix, (c * width + c) * LANES)
        store(matrix, (row * width + c) * LANES, weight)
        for j in range(c):
            at = (row * width + j) * LANES
            store(matrix, at, load(matrix, at) - weight * load(matrix, (c * width + j) * LANES))


@parallel
def _krige(
    part: int,
    parts: int,
    model: tuple[float, Array, Array, float],
    inputs: tuple[Array, Array, Array, Array],
    scratch: tuple[Array, Array],
    outputs: tuple[Array, Array, Array, Array],
) -> None:
    queries, neighbours, positions, values = inputs
    mean, covariance, squares, weights = outputs
    points, matrix = scratch[0][part], scratch[1][part]
    k = neighbours.shape[1]
    size = 3 * k
    start, stop = share(len(queries), part, parts)
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        for slot in range(count):
            for j in range(k):
                n = neighbours[first + slot, j]
                points[j, 3, slot] = n >= 0
                for axis in range(3):
                    points[j, axis, slot] = positions[n, axis] - queries[first + slot, axis] if n >= 0 else 0
                    matrix[size + 3, 3 * j + axis, slot] = values[n, axis] if n >= 0 else 0
            points[k, 3, slot] = 1
        _assemble(points, model, matrix)
        _factor(matrix, size)
        for a in range(4):
            for b in range(a + 1):
                product = _dot(matrix, size + a, size + b, size)
                for slot in range(count):
                    value = lane(product, slot)
                    if a < 3:
                        value = matrix[size + a, size + b, slot] - value
                        covariance[first + slot, a, b] = covariance[first + slot, b, a] = value
                    elif b < 3:
                        mean[first + slot, b] = value
                    else:
                        squares[first + slot] = value
        for a in range(3 if weights.size else 0):
            _back_substitute(matrix, size + a, size)
            for slot in range(count):
                for c in range(size):
                    weights[first + slot, a, c] = matrix[size + a, c, slot]


def krige(
    length: float,
    variances: tuple[float, ...],
    noise: tuple[float, ...],
    potential: float,
    queries: Tensor,
    neighbours: Tensor,
    positions: Tensor,
    values: Tensor,
    weights: bool,
) -> tuple[Tensor, ...]:
    """Means, covariances, chi-squared and weights; see `flow.field.kriging.krige`."""
    count, k = neighbours.shape
    scratch = tuple(aligned((threads(), *shape, LANES), np.float64) for shape in ((k + 1, 4), (3 * k + 4, 3 * k + 3)))
    for table in scratch:
        table.fill(0)
    outputs = tuple(np.empty((count, *shape)) for shape in ((3,), (3, 3), (), (3, 3 * k * weights)))
    model = float(length), np.array(variances, float), np.array(noise, float), float(potential)
    _krige(model, (array(queries), array(neighbours), array(positions), array(values)), scratch, outputs)
    return tuple(map(torch.from_numpy, outputs))
