"""Local maxima of images: the twin of `imaging.peaks.local_maxima`."""

import numpy as np
import torch
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, parallel, share, threads
from torchpiv.kernels.simd import LANES, bits_within, load


@parallel
def _scan(part: int, parts: int, images: Array, thresholds: Array, marks: Array, out: Array, counts: Array) -> None:
    columns, mark = images.shape[2] - 2, marks[part]
    start, stop = share(images.shape[1] - 2, part, parts)
    for k in range(len(images)):
        count, threshold, found = 0, thresholds[k], out[k, part]
        for r in range(start + 1, stop + 1):
            above, here, below = images[k, r - 1], images[k, r], images[k, r + 1]
            for c in range(columns):  # free of branches, so it is vectorised
                x = here[c + 1]
                first = (x > above[c]) & (x > above[c + 1]) & (x > above[c + 2]) & (x > here[c])
                last = (x >= below[c]) & (x >= below[c + 1]) & (x >= below[c + 2]) & (x >= here[c + 2])
                mark[c] = first & last & (x > threshold)
            for left in range(0, columns, LANES):
                bits = bits_within(load(mark, left), 1, 2)
                if bits:
                    for slot in range(LANES):
                        found[np.uint64(count), 0], found[np.uint64(count), 1] = r, left + slot + 1
                        count += bits >> slot & 1
        counts[k, part] = count


def local_maxima(images: Tensor, thresholds: Tensor) -> list[Tensor]:
    """See `imaging.peaks.local_maxima`."""
    (cameras, rows, columns), parts = images.shape, threads()
    out = np.empty((cameras, parts, (rows // parts + 2) * (columns + 1) // 4 + 1, 2), np.int32)  # no two maxima touch
    counts, marks = np.empty((cameras, parts), np.int64), np.zeros((parts, columns + 64), np.float32)
    _scan(array(images), array(thresholds.to(images.dtype)), marks, out, counts)
    return [
        torch.from_numpy(np.concatenate([some[:n] for some, n in zip(found, count, strict=True)], dtype=np.int64))
        for found, count in zip(out, counts, strict=True)
    ]
