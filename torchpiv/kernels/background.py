"""The darkest pixels of each tile: the twin of `imaging.background.darkest`."""

import numpy as np
import torch
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, inline, parallel, share, threads


@inline
def _rings(image: Array, top: int, left: int, out: Array) -> None:
    """The mean of the eight neighbours of each pixel of a tile; NaN where one of the nine is missing."""
    (rows, columns), (height, width) = image.shape, out.shape
    first, last = max(left, 1), min(left + width, columns - 1)
    for r in range(height):
        line = out[r]
        for c in range(width):
            line[c] = np.nan
        if 0 < top + r < rows - 1:
            line = line[first - left :]
            a, b, d = image[top + r - 1, first - 1 :], image[top + r, first - 1 :], image[top + r + 1, first - 1 :]
            for c in range(last - first):
                ring = a[c] + a[c + 1] + a[c + 2] + b[c] + b[c + 2] + d[c] + d[c + 1] + d[c + 2]
                line[c] = ring * np.float32(0.125) if b[c + 1] == b[c + 1] else np.float32(np.nan)


@parallel
def _darkest(
    part: int,
    parts: int,
    image: Array,
    tops: Array,
    lefts: Array,
    slack: float,
    rings: Array,
    lows: Array,
    keep: int,
    out: Array,
) -> None:
    ring, low, (height, width) = rings[part], lows[part, :keep], rings.shape[1:]
    start, stop = share(len(tops) * len(lefts), part, parts)
    for tile in range(start, stop):
        i, j = divmod(tile, len(lefts))
        _rings(image, tops[i], lefts[j], ring)
        for place in range(len(low)):
            low[place] = np.inf
        for r in range(height):
            for c in range(-r * width % 3, width, 3):
                if ring[r, c] < low[-1]:
                    place = len(low) - 1
                    while place and low[place - 1] > ring[r, c]:
                        low[place], place = low[place - 1], place - 1
                    low[place] = ring[r, c]
        bar, count, plain, squares = low[-1] + slack, 0.0, 0.0, 0.0
        for r in range(height):
            line, values = ring[r], image[tops[i] + r, lefts[j] :]
            for c in range(width):
                value = np.float64(values[c]) if line[c] <= bar else 0.0
                count, plain, squares = count + (line[c] <= bar), plain + value, squares + value * value
        out[0, i, j], out[1, i, j] = plain / count, (squares - plain * plain / count) / (count - 1)


def darkest(image: Tensor, cuts: list[tuple[Tensor, int]], keep: int, slack: float) -> tuple[Tensor, Tensor]:
    """See `imaging.background.darkest`. `cuts` are the tiles' starts and side along each axis."""
    values, ((tops, height), (lefts, width)) = array(image), cuts
    out = np.empty((2, len(tops), len(lefts)), values.dtype)
    rings, lows = np.empty((threads(), height, width), values.dtype), np.empty((threads(), keep + 32), values.dtype)
    _darkest(values, array(tops), array(lefts), values.dtype.type(slack), rings, lows, keep, out)
    return torch.from_numpy(out[0]), torch.from_numpy(out[1])
