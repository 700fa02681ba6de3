"""The twins of `imaging.rendering` for slanted blobs and clipped pixels.

A slanted blob is not separable, so each of its rows takes one vector of exponentials. In return every blob
has a window of its own size. Images are worked through in bands of rows that fit the cache.
"""

from typing import Any

import numpy as np
from torch import Tensor

from torchpiv.kernels.runtime import Array, aligned, array, inline, parallel, threads
from torchpiv.kernels.simd import LANES, decay, floor, load, ramp, store, total, where_less, zeros

_BAND = 64  # rows
_U, _V, _PEAK, _WIDE, _TALL, _SLANT = range(6)  # the rows of the blobs, and of their gradients


@inline
def _window(centre: float, width: float, reach: Any, low: int, high: int) -> tuple[int, int]:
    """The pixels from `low` to `high` that a blob covers along one axis; `reach` is its limit and its factor."""
    own, at = min(reach[0], max(2, -floor(-reach[1] * width))), floor(centre)
    return max(at + 1 - own, low), min(at + 1 + own, high)


@inline
def _draw(spots: Array, n: int, reach: Any, rows: Any, width: int, band: Array) -> None:
    """Subtract blob `n` from `band`, whose first row is the image's `rows[0]`."""
    u, v, peak, slant = spots[_U, n], spots[_V, n], spots[_PEAK, n], spots[_SLANT, n]
    per_u, per_v, half = 1 / spots[_WIDE, n], 1 / spots[_TALL, n], 0.5 / (1 - slant * slant)
    left, right = _window(u, spots[_WIDE, n], reach, 0, width)
    top, bottom = _window(v, spots[_TALL, n], reach, max(rows[0], 0), rows[1])
    for first in range(left, right, LANES):
        columns = ramp(band) + first
        x, height = (columns - u) * per_u, where_less(columns, right, peak, 0)
        for row in range(top, bottom):
            y, at = (row - v) * per_v, (row - rows[0]) * band.shape[1] + first
            across = x - slant * y
            store(band, at, load(band, at) - height * decay(across * across * half + 0.5 * y * y))


@inline
def _differentiate(spots: Array, n: int, reach: Any, rows: Any, width: int, band: Array, out: Array) -> None:
    """Add to `out` what the sharpened residuals in `band`, the image's `rows`, ask of blob `n`."""
    u, v, slant = spots[_U, n], spots[_V, n], spots[_SLANT, n]
    per_u, per_v, m = 1 / spots[_WIDE, n], 1 / spots[_TALL, n], 1 / (1 - slant * slant)
    left, right = _window(u, spots[_WIDE, n], reach, 0, width)
    top, bottom = _window(v, spots[_TALL, n], reach, rows[0], rows[1])
    plain = by_x = by_y = by_xx = by_xy = by_yy = zeros(band)
    for first in range(left, right, LANES):
        columns = ramp(band) + first
        x, zeroth, once, twice = (columns - u) * per_u, zeros(band), zeros(band), zeros(band)
        for row in range(top, bottom):
            y, at = (row - v) * per_v, (row - rows[0]) * band.shape[1] + first
            across = x - slant * y
            value = where_less(columns, right, load(band, at), 0) * decay(across * across * (0.5 * m) + 0.5 * y * y)
            zeroth, once, twice = zeroth + value, once + value * y, twice + value * (y * y)
        plain, by_x, by_y = plain + zeroth, by_x + zeroth * x, by_y + once
        by_xx, by_xy, by_yy = by_xx + zeroth * x * x, by_xy + once * x, by_yy + twice
    scale, mx, my = -2 * spots[_PEAK, n] * m, total(by_x), total(by_y)
    xx, xy, yy = total(by_xx), total(by_xy), total(by_yy)
    out[_U, n] += scale * per_u * (mx - slant * my)
    out[_V, n] += scale * per_v * (my - slant * mx)
    out[_PEAK, n] -= 2 * total(plain)
    out[_WIDE, n] += scale * per_u * (xx - slant * xy)
    out[_TALL, n] += scale * per_v * (yy - slant * xy)
    out[_SLANT, n] += scale * (xy - slant * m * (xx - 2 * slant * xy + yy))


@inline
def _counted(band: Array, at: int) -> Any:
    value = load(band, at)
    return where_less(value, np.inf, value, 0)


@inline
def _sharpen_row(band: Array, row: int, sharpen: float, line: Array) -> float:
    """Put the sharpened `row` in the place of the row above; return its product with the plain one."""
    stride, centre, products = band.shape[1], 1 + 2 * sharpen, zeros(band)
    here = row * stride
    for at in range(0, stride, LANES):
        sides = _counted(band, here - stride + at) + _counted(band, here + stride + at)
        store(line, LANES + at, _counted(band, here + at) * centre - sides * sharpen)
    for at in range(0, stride, LANES):
        plain = load(band, here + at)
        value = load(line, LANES + at) * centre - (load(line, LANES + at - 1) + load(line, LANES + at + 1)) * sharpen
        store(band, here - stride + at, where_less(plain, np.inf, value, 0))
        products += where_less(plain, np.inf, value * plain, 0)
    return total(products)


@inline
def _work_band(
    spots: Array, image: Array, clipped: Array, top: int, rules: Any, scratch: Any, gradient: Array, residual: Array
) -> float:
    (height, width), (reach, sharpen), (band, line, chosen) = image.shape, rules, scratch
    bottom = min(top + _BAND, height)
    for row in range(top - 1, bottom + 1):
        target, filled = band[row - top + 1], width if 0 <= row < height else 0
        source = image[min(max(row, 0), height - 1)]
        for column in range(filled):
            target[column] = source[column]
        for column in range(filled, len(target)):
            target[column] = np.nan
    count = 0
    for n in range(spots.shape[1]):
        chosen[count] = n
        near = min(reach[0], reach[1] * spots[_TALL, n] + 2) + 2
        count += (top - near < spots[_V, n] < bottom + near) & (-reach[0] - 1 < spots[_U, n] < width + reach[0])
    for m in range(count):
        _draw(spots, chosen[m], reach, (top - 1, min(bottom + 1, height)), width, band)
    for row in range(max(top - 1, 0), min(bottom + 1, height) if clipped.size else 0):
        target, marks = band[row - top + 1], clipped[row]
        for column in range(width):
            target[column] = np.nan if marks[column] & (target[column] < 0) else target[column]
    energy = 0.0
    for row in range(top, bottom):
        energy += _sharpen_row(band, row - top + 1, sharpen, line)
        if residual.size:
            source, target = band[row - top], residual[row]
            for column in range(width):
                target[column] = source[column]
    for m in range(count if gradient.size else 0):
        _differentiate(spots, chosen[m], reach, (top, bottom), width, band, gradient)
    return energy


@parallel
def _work(
    part: int, parts: int, spots: Array, images: Array, clipped: Array, rules: Any, scratch: Any, out: Any
) -> None:
    (gradients, rests, energies), mine = out, (scratch[0][part], scratch[1][part], scratch[2][part])
    for task in range(part, energies.size, parts):  # in turns, because particles crowd in some bands
        k, band = divmod(task, energies.shape[1])
        energies[k, band] = _work_band(
            spots[k], images[k], clipped[k], band * _BAND, rules, mine, gradients[part, k], rests[k]
        )


def run(
    spots: Tensor,
    images: Tensor,
    clipped: Tensor | None,
    reach: tuple[int, float],
    sharpen: float,
    gradients: Tensor,
    rests: Tensor,
) -> float:
    """The energy of `spots` (K, 6, N). Their `gradients` and the residuals `rests` are filled unless empty."""
    (cameras, rows, columns), parts, blobs = images.shape, threads(), array(spots)
    stride, energies = (columns // LANES + 2) * LANES, np.zeros((cameras, -(-rows // _BAND)))
    scratch = (
        aligned((parts, _BAND + 2, stride), blobs.dtype),
        np.zeros((parts, stride + 4 * LANES), blobs.dtype),
        np.empty((parts, blobs.shape[2] + 16), np.int64),
    )
    marks = np.zeros((cameras, 0, 0), np.bool_) if clipped is None else array(clipped)
    shares = np.zeros((parts, *gradients.shape), blobs.dtype)
    rules = (reach[0], blobs.dtype.type(reach[1])), float(sharpen)
    _work(blobs, array(images), marks, rules, scratch, (shares, array(rests), energies))
    shares.sum(0, out=array(gradients))
    return float(energies.sum())
