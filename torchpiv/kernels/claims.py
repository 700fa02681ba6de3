"""Greedy choice among candidates that compete for resources: the twin of `neighbors.claims.claim`."""

import numpy as np
import torch
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, serial


@serial
def _claim(wanted: Array, order: Array, uses: int, taken: Array, chosen: Array) -> None:
    """`wanted` is in `order`. A candidate goes to the first of the `uses` turns in which its items are free."""
    for n in range(len(order)):
        busy = 0
        for k in range(wanted.shape[1]):
            busy |= taken[k, np.uint64(max(wanted[n, k] + 1, 0))] * (wanted[n, k] >= 0)
        turn = ~busy & (busy + 1) & ((1 << uses) - 1)
        chosen[order[n]] = turn > 0
        for k in range(wanted.shape[1]):
            taken[k, np.uint64(max(wanted[n, k] + 1, 0))] |= turn


def claim(wanted: Tensor, order: Tensor, size: int, uses: int) -> Tensor:
    """See `neighbors.claims.claim`."""
    chosen, taken = np.zeros(len(wanted), np.bool_), np.zeros((wanted.shape[1], size + 1), np.uint8)
    _claim(array(wanted.index_select(0, order)), array(order), uses, taken, chosen)
    return torch.from_numpy(chosen)
