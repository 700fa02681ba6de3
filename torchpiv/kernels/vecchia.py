"""The twin of `flow.field.preconditioner.Vecchia.__call__`."""

import numpy as np
import torch
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, parallel, share, threads


@parallel
def _apply(part: int, parts: int, neighbours: Array, weights: Array, precision: Array, x: Array, sums: Array) -> None:
    out = sums[part]
    start, stop = share(len(x), part, parts)
    for m in range(start, stop):
        w, p = weights[m], precision[m]
        a, b, c = x[m, 0], x[m, 1], x[m, 2]
        for j in range(w.shape[1]):
            value = x[np.uint64(neighbours[m, j // 3]), j % 3]
            a, b, c = a - w[0, j] * value, b - w[1, j] * value, c - w[2, j] * value
        u = p[0, 0] * a + p[0, 1] * b + p[0, 2] * c
        v = p[1, 0] * a + p[1, 1] * b + p[1, 2] * c
        z = p[2, 0] * a + p[2, 1] * b + p[2, 2] * c
        out[m, 0], out[m, 1], out[m, 2] = out[m, 0] + u, out[m, 1] + v, out[m, 2] + z
        for j in range(w.shape[1]):
            out[np.uint64(neighbours[m, j // 3]), j % 3] -= w[0, j] * u + w[1, j] * v + w[2, j] * z


def apply(neighbours: Tensor, weights: Tensor, precision: Tensor, residual: Tensor) -> Tensor:
    """See `flow.field.preconditioner.Vecchia.__call__`."""
    sums = np.zeros((threads(), len(residual), 3))
    _apply(array(neighbours), array(weights), array(precision), array(residual), sums)
    return torch.from_numpy(sums).sum(0)
