"""Residual images, their squared sum and its gradient: the twins of `imaging.rendering` for upright blobs.

Images are worked through in bands of rows that fit the cache, so each pixel is read from memory once. A
band has a border of NaN, which does not count, so that the inner loops need no bounds checks.

Blobs go in groups of eight. All that is separable is computed with one blob in each lane; a transposition
turns that into one column in each lane for the pixels themselves.
"""

from typing import Any

import numpy as np
from torch import Tensor

from torchpiv.kernels.runtime import Array, aligned, array, inline, parallel, share, threads
from torchpiv.kernels.simd import (
    LANES,
    bits_within,
    decay,
    load,
    permute,
    round_down,
    store,
    total,
    transpose,
    where_less,
    zeros,
)

_BAND = 160  # rows
_FAINT = 1e-13  # profiles stop falling here, short of the slow denormal numbers
# A group's vectors: along both axes the centres' fractions and the widths' reciprocals, the peak, both profiles.
_CENTRE, _WIDTH, _PEAK, _PROFILES = (row * LANES for row in (0, 2, 4, 5))
_BLOCK = LANES * LANES
# For each pattern of bits, the lanes that are set, and then their number.
_SET_LANES = np.array(
    [[*sorted(range(LANES), key=lambda i: not bits >> i & 1), bits.bit_count()] for bits in range(1 << LANES)], np.int32
)
Taps = tuple[int, ...]  # only its length, the blob's side, matters: numba compiles that in as a constant


@inline
def _select(spots: Any, rows: Any, columns: Any, chosen: Array, picked: Array) -> int:
    """List the blobs whose centres lie within the bounds `rows` and `columns`; return their number.

    `chosen` gets their indices, and the rows of `picked` their centres, widths and peaks.
    """
    (pixels, peaks, widths, lanes), (low, high), (left, right), count = spots, rows, columns, 0
    size, room = len(peaks), picked.shape[1]
    for start in range(0, size - LANES + 1, LANES):
        v = load(pixels, size + start)
        bits = bits_within(v, low, high)
        if bits:
            u = load(pixels, start)
            row = np.uint64(bits & bits_within(u, left, right))
            order = load(lanes[row], 0)
            store(picked, count, permute(u, order))
            store(picked, room + count, permute(v, order))
            store(picked, 2 * room + count, permute(load(widths, start), order))
            store(picked, 3 * room + count, permute(load(widths, size + start), order))
            store(picked, 4 * room + count, permute(load(peaks, start), order))
            for slot in range(LANES):
                chosen[np.uint64(count + slot)] = start + lanes[row, slot]
            count += lanes[row, LANES]
    for n in range(size - size % LANES, size):
        chosen[count], picked[0, count], picked[1, count] = n, pixels[0, n], pixels[1, n]
        picked[2, count], picked[3, count], picked[4, count] = widths[0, n], widths[1, n], peaks[n]
        count += (low <= pixels[1, n] < high) & (left <= pixels[0, n] < right)
    for i in range(len(picked) if count else 0):  # the last group is filled up with repeats
        store(picked, i * room + count, zeros(picked) + picked[i, count - 1])
    return count


@inline
def _shape(picked: Array, first: int, group: Array, taps: Taps, origins: Array) -> None:
    """Make a group of the `picked` blobs from `first`, and write to `origins` the pixels at or before its centres.

    Neighbouring samples of a Gaussian have ratios in geometric progression, so a few exponentials give
    all.
    """
    side, room = len(taps), picked.shape[1]
    store(group, _PEAK, load(picked, 4 * room + first))
    for axis in range(2):
        centre, per = load(picked, axis * room + first), 1 / load(picked, (2 + axis) * room + first)
        fraction, rate = centre - round_down(centre), per * per * 0.5
        store(origins, axis * LANES, round_down(centre))
        store(group, _CENTRE + axis * LANES, fraction)
        store(group, _WIDTH + axis * LANES, per)
        before, after = decay(fraction * fraction * rate), decay((1 - fraction) * (1 - fraction) * rate)
        step = decay(rate * 2)
        down = decay((fraction * 2 + 1) * rate)
        up = decay((3 - fraction * 2) * rate)
        middle = _PROFILES + (axis * side + side // 2) * LANES
        for i in range(side // 2):
            store(group, middle - (i + 1) * LANES, before)
            store(group, middle + i * LANES, after)
            before, after = _not_below(before * down, _FAINT), _not_below(after * up, _FAINT)
            down, up = _not_below(down * step, _FAINT), _not_below(up * step, _FAINT)


@inline
def _not_below(vector: Any, least: float) -> Any:
    return where_less(vector, least, least, vector)


@inline
def _subtract(group: Array, corners: Array, count: int, taps: Taps, band: Array, blocks: Array) -> None:
    side, stride = len(taps), band.shape[1]
    for left in range(0, side, LANES):
        for i in range(LANES):
            tap = load(group, _PROFILES + min(left + i, side - 1) * LANES) * load(group, _PEAK)
            store(blocks, i * LANES, tap if left + i < side else zeros(band))
        transpose(blocks, 0, blocks, 0)
        for slot in range(count):
            across, corner = load(blocks, slot * LANES), corners[slot] + left
            for row in range(side):
                down = group[np.uint64(_PROFILES + (side + row) * LANES + slot)]
                store(band, corner + row * stride, load(band, corner + row * stride) - across * down)


@inline
def _differentiate(group: Array, corners: Array, taps: Taps, band: Array, blocks: Array, by_width: bool) -> None:
    """Leave in the first vectors of `blocks` the derivatives in centres, peak and, `by_width`, widths."""
    side, stride = len(taps), band.shape[1]
    plain = by_u = by_v = by_uu = by_vv = zeros(band)
    for left in range(0, side, LANES):
        for slot in range(LANES):
            zeroth = first = second = zeros(band)
            corner = corners[slot] + left - stride  # sharpening has moved the rows up by one
            for row in range(side - 1, -1, -1):  # running sums of running sums give the moments
                second, first = second + first, first + zeroth
                zeroth += load(band, corner + row * stride) * group[np.uint64(_PROFILES + (side + row) * LANES + slot)]
            store(blocks, slot * LANES, zeroth)
            store(blocks, _BLOCK + slot * LANES, first)
            store(blocks, 2 * _BLOCK + slot * LANES, second)
        for moment in range(2 + by_width):
            transpose(blocks, moment * _BLOCK, blocks, moment * _BLOCK)
        for i in range(min(LANES, side - left)):
            across, du = load(group, _PROFILES + (left + i) * LANES), (left + i + 1 - side // 2) - load(group, _CENTRE)
            value = load(blocks, i * LANES) * across
            plain, by_u, by_uu = plain + value, by_u + value * du, by_uu + value * du * du
            by_v += load(blocks, _BLOCK + i * LANES) * across
            by_vv += load(blocks, 2 * _BLOCK + i * LANES) * across
    dv = (1 - side // 2) - load(group, _CENTRE + LANES)
    by_v, by_vv = by_v + plain * dv, by_vv * 2 + by_v + (by_v * 2 + plain * dv) * dv
    scale, per_u, per_v = load(group, _PEAK) * -2, load(group, _WIDTH), load(group, _WIDTH + LANES)
    store(blocks, 0, scale * per_u * per_u * by_u)
    store(blocks, LANES, scale * per_v * per_v * by_v)
    store(blocks, 2 * LANES, plain * -2)
    store(blocks, 3 * LANES, scale * per_u * per_u * per_u * by_uu)
    store(blocks, 4 * LANES, scale * per_v * per_v * per_v * by_vv)


@inline
def _by_peak(group: Array, corners: Array, taps: Taps, band: Array, blocks: Array) -> None:
    """Leave in the first vector of `blocks` the derivatives in the peaks, which need no moments."""
    side, stride, plain = len(taps), band.shape[1], zeros(band)
    for left in range(0, side, LANES):
        for slot in range(LANES):
            column, corner = zeros(band), corners[slot] + left - stride
            for row in range(side):
                column += load(band, corner + row * stride) * group[np.uint64(_PROFILES + (side + row) * LANES + slot)]
            store(blocks, slot * LANES, column)
        transpose(blocks, 0, blocks, 0)
        for i in range(min(LANES, side - left)):
            plain += load(blocks, i * LANES) * load(group, _PROFILES + (left + i) * LANES)
    store(blocks, 0, plain * -2)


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
    spots: Any, image: Array, taps: Taps, top: int, sharpen: float, scratch: Any, gradient: Array, residual: Array
) -> float:
    """Handle rows `top` onwards, and the gradient of the blobs whose lowest row is among them."""
    band, chosen, corners, groups, blocks, picked = scratch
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

    rows = np.float32(top - side - reach), np.float32(top + _BAND + reach)
    count = _select(spots, rows, (np.float32(-reach), np.float32(width + reach - 1)), chosen, picked)
    shift = (1 - reach - origin) * stride + 1 - reach + padded
    for m in range(0, count, LANES):  # apart from the drawing, whose loads would wait for these addresses
        _shape(picked, m, groups[m // LANES], taps, blocks)
        for slot in range(LANES):
            corners[m + slot] = np.int64(blocks[LANES + slot]) * stride + np.int64(blocks[slot]) + shift
    for m in range(0, count, LANES):
        _subtract(groups[m // LANES], corners[m:], min(LANES, count - m), taps, band, blocks)

    energy = 0.0
    for row in range(top - side + 1, top + _BAND):
        squares = _sharpen_row(band, row - origin, padded, width, sharpen)
        if top <= row < height:
            energy += squares
            if residual.size:
                source, target = band[row - origin - 1, padded:], residual[row]
                for column in range(width):
                    target[column] = source[column]
    for m in range(0, count if gradient.size else 0, LANES):
        if len(gradient) == 1:
            _by_peak(groups[m // LANES], corners[m:], taps, band, blocks)
        else:
            _differentiate(groups[m // LANES], corners[m:], taps, band, blocks, len(gradient) > 3)
        for slot in range(min(LANES, count - m)):
            if (side + 1) * stride <= corners[m + slot] < (side + 1 + _BAND) * stride:
                n = chosen[m + slot]
                gradient[0, n] = blocks[slot]  # written out: a loop over the rows is slower
                if len(gradient) > 1:
                    gradient[1, n], gradient[2, n] = blocks[LANES + slot], blocks[2 * LANES + slot]
                if len(gradient) > 3:
                    gradient[3, n], gradient[4, n] = blocks[3 * LANES + slot], blocks[4 * LANES + slot]
    return energy


@parallel
def _work(part: int, parts: int, spots: Any, images: Array, taps: Taps, sharpen: float, scratch: Any, out: Any) -> None:
    (pixels, peaks, widths, lanes), (gradients, rests, energies) = spots, out
    mine = scratch[0][part], scratch[1][part], scratch[2][part], scratch[3][part], scratch[4][part], scratch[5][part]
    start, stop = share(energies.size, part, parts)
    for task in range(start, stop):
        k, band = divmod(task, energies.shape[1])
        energies[k, band] = _work_band(
            (pixels[k], peaks[k], widths[k], lanes),
            images[k],
            taps,
            band * _BAND,
            sharpen,
            mine,
            gradients[k],
            rests[k],
        )


def run(
    pixels: Tensor, peaks: Tensor, widths: Tensor, images: Tensor, reach: int, sharpen: float, *out: Tensor
) -> float:
    """The energy. `out` are the gradients (K, 1, 3 or 5, N) and the residuals, each filled unless it is empty."""
    energies = np.zeros((len(images), (images.shape[1] + 2 * reach) // _BAND + 1))
    spots = array(pixels.mT), array(peaks), array(widths.mT), _SET_LANES
    parts, groups, kind = threads(), peaks.shape[1] // LANES + 2, spots[0].dtype
    padded = -(-2 * reach // LANES) * LANES
    scratch = (
        aligned((parts, _BAND + 6 * reach + 1, -(-images.shape[2] // LANES) * LANES + 2 * padded), kind),
        np.empty((parts, groups * LANES), np.uint32),
        np.empty((parts, groups * LANES), np.int64),
        aligned((parts, groups, _PROFILES + 4 * reach * LANES), kind),
        aligned((parts, 3 * _BLOCK), kind),
        aligned((parts, 5, groups * LANES), kind),
    )
    scratch[0].fill(0)
    _work(spots, array(images), (0,) * (2 * reach), float(sharpen), scratch, (*map(array, out), energies))
    return float(energies.sum())
