"""Greedy choice among candidates that compete for resources: the twin of `neighbors.claims.claim`."""

import numpy as np
import torch
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, serial


@serial
def _claim(wanted: Array, order: Array, taken: Array, chosen: Array) -> None:
    for n in order:
        free = True
        for k in range(wanted.shape[1]):
            free &= wanted[n, k] < 0 or not taken[k, wanted[n, k]]
        if free:
            chosen[n] = True
            for k in range(wanted.shape[1]):
                if wanted[n, k] >= 0:
                    taken[k, wanted[n, k]] = True


def claim(wanted: Tensor, order: Tensor, size: int) -> Tensor:
    """See `neighbors.claims.claim`."""
    chosen = np.zeros(len(wanted), np.bool_)
    _claim(array(wanted), array(order), np.zeros((wanted.shape[1], size), np.bool_), chosen)
    return torch.from_numpy(chosen)
