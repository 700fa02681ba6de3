"""The dense data term's sums: the twin of `flow.variational.windows.cell_sums`."""

import numpy as np
import torch
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, inline, parallel, share


@inline
def _cell(x: float, count: int) -> tuple[int, float]:
    x = min(max(x, 0.0), count - 1.0)
    i = min(int(x), count - 2)
    return i, x - i


@inline
def _sample(grid: Array, x: float, y: float, z: float) -> tuple[float, float, float]:
    """Trilinear samples of the first, middle and last channel."""
    (i, a), (j, b), (k, c) = _cell(x, grid.shape[0]), _cell(y, grid.shape[1]), _cell(z, grid.shape[2])
    u = v = w = 0.0
    channels = np.uint64(grid.shape[3])
    for corner in range(8):
        p, q, r = corner >> 2, corner >> 1 & 1, corner & 1
        weight = (a if p else 1 - a) * (b if q else 1 - b) * (c if r else 1 - c)
        node = grid[np.uint64(i + p), np.uint64(j + q), np.uint64(k + r)]
        u, v, w = u + weight * node[0], v + weight * node[channels >> 1], w + weight * node[grid.shape[3] - 1]
    return u, v, w


@parallel
def _sums(
    part: int, parts: int, first: Array, index: Array, values: Array, steps: Array, reach: float, out: Array
) -> None:
    """Each thread owns a slab of nodes, and looks at the voxels within `reach` of it."""
    lx, ly, lz = first.shape[0] - 1, first.shape[1] - 1, first.shape[2] - 1
    px, py, pz = (steps.shape[0] - 1) / lx, (steps.shape[1] - 1) / ly, (steps.shape[2] - 1) / lz
    start, stop = share(steps.shape[0], part, parts)
    for n in range(len(index)):
        x, y, z = float(index[n, 0]), float(index[n, 1]), float(index[n, 2])
        if (x + reach) * px + 0.5 < start or (x - reach) * px + 0.5 >= stop:
            continue
        u, v, w = _sample(steps, x * px, y * py, z * pz)
        u, v, w = _sample(steps, (x - u) * px, (y - v) * py, (z - w) * pz)
        x, y, z = x - u, y - v, z - w
        if not (0 <= x <= lx and 0 <= y <= ly and 0 <= z <= lz and start <= int(x * px + 0.5) < stop):
            continue
        gx, gy, gz = values[n, 1], values[n, 2], values[n, 3]
        difference = _sample(first, x, y, z)[0] - values[n, 0]
        rest, node = difference + gx * u + gy * v + gz * w, out[int(x * px + 0.5), int(y * py + 0.5), int(z * pz + 0.5)]
        node[0], node[1], node[2] = node[0] + gx * gx, node[1] + gx * gy, node[2] + gx * gz
        node[3], node[4], node[5] = node[3] + gy * gy, node[4] + gy * gz, node[5] + gz * gz
        node[6], node[7], node[8] = node[6] + rest * gx, node[7] + rest * gy, node[8] + rest * gz
        node[9] += difference * difference


def cell_sums(first: Tensor, index: Tensor, values: Tensor, steps: Tensor) -> Tensor:
    """See `flow.variational.windows.cell_sums`."""
    out = np.zeros((*steps.shape[:3], 10), array(values).dtype)
    reach = float(steps[..., 0].abs().max()) + 1
    _sums(array(first[..., None]), array(index), array(values), array(steps), reach, out)
    return torch.from_numpy(out)
