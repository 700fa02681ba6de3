"""Residual images, their squared sum and its gradient: the twins of `imaging.rendering`.

Images are worked through in bands of rows that fit the cache, so each pixel is read from memory
once. A band has a border of NaN, which does not count, so that
the inner loops need no bounds checks.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, blank, inline, operator, parallel, threads
from torchpiv.kernels.simd import LANES, decay, floor, load, ramp, store, total, where_less, zeros

_BAND = 96  # rows
Taps = tuple[int, ...]  # only its length, the blob's side, matters: numba compiles that in as a constant


@inline
def _shape(pixels: Array, widths: Array, n: int, taps: Taps, profile: Array, at: int) -> None:
    """Write blob `n`'s profiles along columns and rows to `profile`, from `at`."""
    side = len(taps)
    padded = (side + LANES - 1) // LANES * LANES
    for axis in range(2):
        centre = pixels[axis, n]
        for i in range(0, side, LANES):
            distance = (ramp(profile) + (floor(centre) - side // 2 + 1 + i) - centre) / widths[axis, n]
            values = where_less(ramp(profile), side - i, decay(distance * distance * 0.5), 0)
            store(profile, at + axis * padded + i, values)


@inline
def _subtract(peak: float, taps: Taps, profile: Array, at: int, band: Array, corner: int) -> None:
    side = len(taps)
    padded = (side + LANES - 1) // LANES * LANES
    for i in range(0, side, LANES):
        across = load(profile, at + i) * peak
        for row in range(side):
            target = corner + row * band.shape[1] + i
            store(band, target, load(band, target) - across * profile[np.uint64(at + padded + row)])


@inline
def _differentiate(
    pixels: Array,
    peaks: Array,
    widths: Array,
    n: int,
    taps: Taps,
    profile: Array,
    at: int,
    band: Array,
    corner: int,
    out: Array,
) -> None:
    side = len(taps)
    padded = (side + LANES - 1) // LANES * LANES
    u, v = pixels[0, n], pixels[1, n]
    per_u, per_v = np.float32(1) / widths[0, n], np.float32(1) / widths[1, n]
    plain = by_u = by_v = by_uu = by_vv = zeros(band)
    for i in range(0, side, LANES):
        zeroth = first = second = zeros(band)
        for row in range(side):
            value = load(band, corner + row * band.shape[1] + i) * profile[np.uint64(at + padded + row)]
            zeroth += value
            first += value * row
            second += value * (row * row)
        across = load(profile, at + i)
        du = (ramp(band) + (floor(u) - side // 2 + 1 + i) - u) * per_u
        dv = zeros(band) + (floor(v) - side // 2 + 1) - v
        by_v += (first + zeroth * dv) * across
        by_vv += (second + (first * 2 + zeroth * dv) * dv) * across
        zeroth *= across
        plain += zeroth
        by_u += zeroth * du
        by_uu += zeroth * du * du
    scale = np.float32(-2) * peaks[n]
    out[0, n], out[1, n] = scale * per_u * total(by_u), scale * per_v * per_v * total(by_v)
    out[2, n] = np.float32(-2) * total(plain)
    out[3, n], out[4, n] = scale * per_u * total(by_uu), scale * per_v * per_v * per_v * total(by_vv)


@inline
def _counted(band: Array, at: int) -> Any:
    value = load(band, at)
    return where_less(value, np.inf, value, 0)


@inline
def _sharpen_row(band: Array, row: int, border: int, width: int, sharpen: float) -> float:
    """Put the sharpened `row` in the place of the row above; return its product with the plain one."""
    stride, centre = band.shape[1], 1 + 2 * sharpen
    here, above = row * stride, (row - 1) * stride
    products = zeros(band)
    if sharpen:
        for at in range(border, border + width, LANES):  # the top row of `band` is spare
            sides = _counted(band, above + at) + _counted(band, here + stride + at)
            store(band, at, _counted(band, here + at) * centre - sides * sharpen)
        band[0, border - 1] = band[0, border + width] = 0
    for at in range(border, border + width, LANES):
        plain = value = load(band, here + at)
        if sharpen:
            value = load(band, at) * centre - (load(band, at - 1) + load(band, at + 1)) * sharpen
        store(band, above + at, where_less(plain, np.inf, value, 0))
        products += where_less(plain, np.inf, value * plain, 0)
    for column in range(border):
        band[row - 1, column] = band[row - 1, border + width + column] = 0
    return total(products)


@inline
def _work_band(
    pixels: Array,
    peaks: Array,
    widths: Array,
    image: Array,
    taps: Taps,
    top: int,
    sharpen: float,
    scratch: tuple[Array, Array, Array, Array],
    gradient: Array,
    residual: Array,
) -> float:
    """Handle rows `top` onwards, and the gradient of the blobs whose lowest row is among them."""
    band, chosen, corners, profile = scratch
    side, (height, width), stride = len(taps), image.shape, band.shape[1]
    reach, padded = side // 2, (side + LANES - 1) // LANES * LANES
    origin = top - 2 * side  # the image row at the top of `band`
    for row in range(top - side, top + _BAND + 1):
        target = band[row - origin]
        for column in range(padded):
            target[column] = target[padded + width + column] = np.nan
        target = target[padded:]
        if 0 <= row < height:
            source = image[row]
            for column in range(width):
                target[column] = source[column]
        else:
            for column in range(width):
                target[column] = np.nan

    count = 0
    low, high = np.float32(top - side - reach), np.float32(top + _BAND + reach)
    for start in range(0, len(peaks), LANES):
        if start + LANES <= len(peaks):
            rows = load(pixels, len(peaks) + start)
            if total(where_less(rows, low, 0, where_less(rows, high, 1, 0))) == 0:
                continue
        for n in range(start, min(start + LANES, len(peaks))):
            u, v = pixels[0, np.uint64(n)], pixels[1, np.uint64(n)]
            chosen[np.uint64(count)] = n
            count += (low <= v) & (v < high) & (-reach <= u) & (u < width + reach - 1)
    for m in range(count):  # apart from the drawing, whose loads would wait for these addresses
        n = chosen[m]
        corners[m] = (floor(pixels[1, n]) - reach + 1 - origin) * stride + floor(pixels[0, n]) - reach + 1 + padded
        _shape(pixels, widths, n, taps, profile, m * 2 * padded)
    for m in range(count):
        _subtract(peaks[chosen[m]], taps, profile, m * 2 * padded, band, corners[m])

    energy = 0.0
    for row in range(top - side + 1, top + _BAND):
        squares = _sharpen_row(band, row - origin, padded, width, sharpen)
        if top <= row < height:
            energy += squares
            if residual.size:
                source, target = band[row - origin - 1, padded:], residual[row]
                for column in range(width):
                    target[column] = source[column]
    if gradient.size:
        for m in range(count):
            if (side + 1) * stride <= corners[m] < (side + 1 + _BAND) * stride:
                _differentiate(
                    pixels,
                    peaks,
                    widths,
                    chosen[m],
                    taps,
                    profile,
                    m * 2 * padded,
                    band,
                    corners[m] - stride,
                    gradient,
                )
    return energy


@parallel
def _work(
    part: int,
    parts: int,
    spots: tuple[Array, Array, Array],
    images: Array,
    taps: Taps,
    sharpen: float,
    scratch: tuple[Array, Array, Array, Array],
    gradients: Array,
    out: Array,
    energies: Array,
) -> None:
    pixels, peaks, widths = spots
    mine = scratch[0][part], scratch[1][part], scratch[2][part], scratch[3][part]
    for task in range(part, energies.size, parts):
        k, band = divmod(task, energies.shape[1])
        energies[k, band] = _work_band(
            pixels[k], peaks[k], widths[k], images[k], taps, band * _BAND, sharpen, mine, gradients[k], out[k]
        )


def _run(
    pixels: Tensor,
    peaks: Tensor,
    widths: Tensor,
    images: Tensor,
    reach: int,
    sharpen: float,
    gradients: Tensor,
    out: Tensor,
) -> float:
    energies = np.zeros((len(images), (images.shape[1] + 2 * reach) // _BAND + 1))
    spots = array(pixels.mT), array(peaks), array(widths.mT)
    parts, count, kind = threads(), peaks.shape[1], spots[0].dtype
    padded = -(-2 * reach // LANES) * LANES
    scratch = (
        np.zeros((parts, _BAND + 6 * reach + 1, images.shape[2] + 2 * padded), kind),
        np.empty((parts, count), np.uint32),
        np.empty((parts, count), np.int64),
        np.empty((parts, count * 2 * padded), kind),
    )
    _work(
        spots,
        array(images),
        (0,) * (2 * reach),
        float(sharpen),
        scratch,
        array(gradients),
        array(out),
        energies,
    )
    return float(energies.sum())


def residuals(pixels: Tensor, peaks: Tensor, widths: Tensor, images: Tensor, reach: int, sharpen: float) -> Tensor:
    """See `imaging.rendering.residuals`."""
    out = blank(images.shape, images)
    _run(pixels, peaks, widths, images, reach, sharpen, images.new_empty(len(images), 0, 0), out)
    return out


@operator("misfit")
def _misfit(
    pixels: Tensor,
    peaks: Tensor,
    widths: Tensor,
    images: Tensor,
    reach: int,
    sharpen: float,
    differentiate: bool,
) -> tuple[Tensor, Tensor]:
    gradients = images.new_zeros(len(images), 5, peaks.shape[1] if differentiate else 0)
    energy = _run(pixels, peaks, widths, images, reach, sharpen, gradients, images.new_empty(len(images), 0, 0))
    return images.new_tensor(energy, dtype=torch.float64), gradients


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(output[1])
    ctx.mark_non_differentiable(output[1])
    ctx.set_materialize_grads(False)


@torch.autograd.function.once_differentiable
def _backward(ctx: Any, upstream: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
    if upstream is None:
        return (None,) * 7
    (gradients,) = ctx.saved_tensors
    if upstream != 1:
        gradients = gradients * upstream
    return gradients[:, :2].mT, gradients[:, 2], gradients[:, 3:].mT, None, None, None, None


torch.library.register_autograd(_misfit, _backward, setup_context=_remember)


def misfit(pixels: Tensor, peaks: Tensor, widths: Tensor, images: Tensor, reach: int, sharpen: float) -> Tensor:
    """See `imaging.rendering.misfit`."""
    differentiate = torch.is_grad_enabled() and any(t.requires_grad for t in (pixels, peaks, widths))
    return _misfit(pixels, peaks, widths, images, reach, sharpen, differentiate)[0]
