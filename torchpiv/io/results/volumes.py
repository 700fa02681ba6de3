"""Intensity volumes of the user's own."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpiv.core.volume import MAX_VOXELS
from torchpiv.errors import InputError


def is_volume(path: Path) -> bool:
    """Whether a file is to be read by `read_volume`."""
    return path.suffix.lower() == ".npy"


def read_volume(path: Path) -> Tensor:
    """A NumPy array indexed (x, y, z), as float32."""
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
        if values.ndim != 3 or values.size > MAX_VOXELS:
            raise ValueError(f"its shape is {values.shape}, and the limit is {MAX_VOXELS:,} voxels")
        return torch.from_numpy(np.array(values, np.float32, order="C"))
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path}: is not a NumPy volume indexed (x, y, z): {error}") from error
