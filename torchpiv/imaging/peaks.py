"""Sub-pixel peaks of particle images."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.core.backend import fused


class Peaks(NamedTuple):
    """`pixels` (P, 2) as (column, row), and `heights` (P,)."""

    pixels: Tensor
    heights: Tensor


def local_maxima(images: Tensor, thresholds: Tensor) -> list[Tensor]:
    """(row, column) of the 3 x 3 maxima above each image's threshold. Of equal pixels the first wins."""
    if fused(images):
        from torchpiv.kernels import peaks as kernel

        return kernel.local_maxima(images, thresholds)
    rows, columns = images.shape[1:]
    centre = images[:, 1:-1, 1:-1]
    found = centre > thresholds.to(images.dtype)[:, None, None]
    for index in (0, 1, 2, 3, 5, 6, 7, 8):
        r, c = divmod(index, 3)
        other = images[:, r : rows - 2 + r, c : columns - 2 + c]
        found &= centre > other if index < 4 else centre >= other
    return [mask.nonzero() + 1 for mask in found]


def find_peaks(images: Tensor, thresholds: Tensor) -> list[Peaks]:
    """The peaks of finite `images` (K, rows, columns) whose top pixel exceeds `thresholds` (K,) > 0.

    A parabola through three log-intensities on each axis places them, which is exact for a Gaussian.
    """
    peaks = []
    for image, at in zip(images, local_maxima(images, thresholds), strict=True):
        columns = image.shape[1]
        cross = at[:, 0] * columns + at[:, 1] + at.new_tensor([[0], [-1], [-columns], [1], [columns]])
        top, sides = image.flatten().index_select(0, cross.flatten()).view(5, -1).split([1, 4])
        before, after = (sides / top).clamp_min(0.01).log().view(2, 2, -1)  # residuals can be negative
        shift = (before - after) / (2 * (before + after)).clamp_max(-1e-6)
        heights = top[0] * torch.exp(((after - before) * shift).sum(0) / 4).clamp_max(1.7)
        peaks.append(Peaks(at.flip(1) + shift.T, heights))
    return peaks
