"""The twin of `neighbors.cells.stable_order`."""

import numpy as np
import torch
from torch import Tensor

from torchpiv.kernels.runtime import array


def sort(keys: Tensor) -> Tensor:
    """The stable ascending order of up to 2^32 `keys`, which are float32, or whole numbers below 2^31.

    NumPy sorts plain integers with vector instructions, several times as fast as anything sorts indices.
    """
    values = array(keys)
    if keys.is_floating_point():
        bits = (values + 0).view(np.int32)
        values = bits ^ ((bits >> 31) & 0x7FFFFFFF)
    packed = values.astype(np.int64) << 32 | np.arange(len(values))
    packed.sort()
    return torch.from_numpy(packed & 0xFFFFFFFF)
