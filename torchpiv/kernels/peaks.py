"""Local maxima of images: the twin of `imaging.peaks.local_maxima`."""

import numpy as np
import torch
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, parallel


@parallel
def _scan(part: int, parts: int, images: Array, thresholds: Array, tops: Array, out: Array, counts: Array) -> None:
    for k in range(part, len(images), parts):
        count, top, threshold = 0, tops[k], thresholds[k]
        for r in range(1, images.shape[1] - 1):
            above, here, below = images[k, r - 1], images[k, r], images[k, r + 1]
            for c in range(images.shape[2] - 2):  # free of branches, so it is vectorised
                x = here[c + 1]
                first = (x > above[c]) & (x > above[c + 1]) & (x > above[c + 2]) & (x > here[c])
                last = (x >= below[c]) & (x >= below[c + 1]) & (x >= below[c + 2]) & (x >= here[c + 2])
                top[c] = first & last & (x > threshold)
            for c in range(images.shape[2] - 2):
                if top[c]:
                    out[k, count, 0], out[k, count, 1] = r, c + 1
                    count += 1
        counts[k] = count


def local_maxima(images: Tensor, thresholds: Tensor) -> list[Tensor]:
    """See `imaging.peaks.local_maxima`."""
    cameras, rows, columns = images.shape
    out = np.empty((cameras, (rows + 1) * (columns + 1) // 4, 2), np.int32)  # no two maxima touch
    counts, tops = np.empty(cameras, np.int64), np.empty((cameras, columns + 64), np.bool_)
    _scan(array(images), array(thresholds.to(images.dtype)), tops, out, counts)
    return [torch.from_numpy(found[:count]).long() for found, count in zip(out, counts, strict=True)]
