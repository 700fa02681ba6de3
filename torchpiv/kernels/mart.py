"""One camera's MART step: the twin of `reconstruction.paper.mart.update_`. A vector holds 8 voxels along z."""

from typing import Any

import numpy as np
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, inline, parallel, share, threads
from torchpiv.kernels.simd import LANES, decay, lane, load, ramp, round_down, sqrt, store, total, where_less, zeros


@inline
def _weight(du: Any, dv: Any) -> Any:
    weight = 1 - sqrt(du * du + dv * dv)
    return where_less(weight, 0, 0, weight)


@parallel
def _sweep(part: int, parts: int, voxels: Array, curves: Array, images: Array, dark: float, scratch: Array) -> None:
    """With `dark` negative, add the voxels to `images[part]`; else scale them by the logarithms in `images[0]`."""
    nx, ny, nz = voxels.shape
    rows, columns = images.shape[1:]
    image, line, picked = images[part if dark < 0 else 0], scratch[part, 0], scratch[part, 1]
    start, stop = share(nx * ny, part, parts)
    for task in range(start, stop):
        values, curve = voxels[task // ny, task % ny], curves[task // ny, task % ny]
        for k in range(nz):
            line[k] = values[k]
        for k in range(0, nz, LANES):
            amounts = load(line, k)
            if total(amounts) == 0:
                continue
            depth, u, v = (ramp(line) + k) * (2 / (nz - 1)) - 1, zeros(line), zeros(line)
            for power in range(len(curve) - 1, -1, -1):
                u, v = u * depth + curve[power, 0], v * depth + curve[power, 1]
            seen = where_less(u, 0, 0, where_less(u, columns - 1, 1, 0)) * where_less(
                v, 0, 0, where_less(v, rows - 1, 1, 0)
            )
            left, top = round_down(u), round_down(v)
            du, dv, amounts = u - left, v - top, amounts * seen
            a, b, c, d = _weight(du, dv), _weight(1 - du, dv), _weight(du, 1 - dv), _weight(1 - du, 1 - dv)
            left, top = left * seen, top * seen
            for slot in range(LANES):
                i, j, one = np.uint32(lane(top, slot)), np.uint32(lane(left, slot)), np.uint32(1)
                if dark < 0:
                    amount = lane(amounts, slot)
                    image[i, j] += amount * lane(a, slot)
                    image[i, j + one] += amount * lane(b, slot)
                    image[i + one, j] += amount * lane(c, slot)
                    image[i + one, j + one] += amount * lane(d, slot)
                else:
                    upper = image[i, j] * lane(a, slot) + image[i, j + one] * lane(b, slot)
                    picked[slot] = upper + image[i + one, j] * lane(c, slot) + image[i + one, j + one] * lane(d, slot)
            if dark >= 0:
                logs = load(picked, 0)
                factor = decay(where_less(logs, 0, 0 - logs, logs))
                amounts *= where_less(logs, 0, factor, 1 / factor)
                store(line, k, where_less(zeros(line) + dark, amounts, amounts, 0))
        for k in range(nz if dark >= 0 else 0):
            values[k] = line[k]


def update_(voxels: Tensor, curves: Tensor, image: Tensor, dark: float) -> None:
    """See `reconstruction.paper.mart.update_`."""
    sums = image.new_zeros(threads(), *image.shape)
    scratch = array(voxels.new_zeros(threads(), 2, voxels.shape[2] + 4 * LANES))
    _sweep(array(voxels), array(curves), array(sums), -1.0, scratch)
    logs = (image.clamp_min(1e-12) / sums.sum(0).clamp_min(1e-12)).log().nan_to_num(0.0)
    _sweep(array(voxels), array(curves), array(logs[None]), dark, scratch)
