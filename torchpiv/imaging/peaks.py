"""Sub-pixel peaks of particle images."""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.core.backend import fused
from torchpiv.imaging.filters import smoothed
from torchpiv.imaging.smooth_background import local_noise
from torchpiv.imaging.tiles import look_up

_CELL = 64  # pixels: the side of the cells in which `seeded_area` counts peaks


class Peaks(NamedTuple):
    """`pixels` (P, 2) as (column, row), and `heights` (P,)."""

    pixels: Tensor
    heights: Tensor

    def brightest(self, count: int | None = None) -> "Peaks":
        """The highest `count` peaks, or all, the highest first."""
        order = self.heights.argsort(descending=True, stable=True)[:count]
        return Peaks(self.pixels[order], self.heights[order])


def local_maxima(images: Tensor, thresholds: Tensor) -> list[Tensor]:
    """(row, column) of the 3 x 3 maxima above each image's threshold. Of equal pixels the first wins."""
    if fused(images):
        from torchpiv.kernels import peaks as kernel

        return kernel.local_maxima(images, thresholds)
    rows, columns = images.shape[1:]
    centre = images[:, 1:-1, 1:-1]
    found = centre > thresholds.to(images.dtype)[:, None, None]
    for r, c in product(range(3), repeat=2):
        other = images[:, r : rows - 2 + r, c : columns - 2 + c]
        found &= centre > other if (r, c) < (1, 1) else centre >= other
    return [mask.nonzero() + 1 for mask in found]


def find_peaks(images: Tensor, thresholds: Tensor) -> list[Peaks]:
    """The peaks of finite `images` (K, rows, columns) whose top pixel exceeds `thresholds` (K,) > 0.

    They are placed by the three-point Gaussian fit (Willert and Gharib 1991): a parabola through three
    log-intensities on each axis.
    """
    peaks = []
    for image, at in zip(images, local_maxima(images, thresholds), strict=True):
        columns = image.shape[1]
        cross = at[:, 0] * columns + at[:, 1] + at.new_tensor([[0], [-1], [-columns], [1], [columns]])
        values = image.flatten().index_select(0, cross.flatten()).view(len(cross), -1)
        before, after = (values[1:] / values[0]).clamp_min(0.01).log().view(2, 2, -1)  # residuals can be negative
        shift = (before - after) / (2 * (before + after)).clamp_max(-1e-6)
        heights = values[0] * torch.exp(((after - before) * shift).sum(0) / 4).clamp_max(1.7)
        peaks.append(Peaks(at.flip(1) + shift.T, heights))
    return peaks


def domed(images: Tensor, clipped: Tensor | None) -> Tensor:
    """`images` (K, rows, columns) with each plateau of `clipped` pixels raised towards its middle, to peak there."""
    if clipped is None:
        return images
    plateaus = clipped.to(images.dtype)
    return images * (1 + plateaus * (smoothed(plateaus, 0.8) + 0.2 * smoothed(plateaus, 2.0)))


def clear_of_noise(images: Tensor, peaks: list[Peaks], deviations: float) -> list[Peaks]:
    """The `peaks` of finite `images` (K, rows, columns) that are so many `deviations` above the noise around them."""
    floors = (look_up(local_noise(image), image.shape, view.pixels) for image, view in zip(images, peaks, strict=True))
    clear = (view.heights > deviations * floor for view, floor in zip(peaks, floors, strict=True))
    return [Peaks(view.pixels[mask], view.heights[mask]) for view, mask in zip(peaks, clear, strict=True)]


def seeded_area(pixels: Tensor, sensor: float) -> float:
    """The area in pixels over which peaks (P, 2) are spread: P / area is the image density around a typical one.

    In a Poisson process, a share `cell / area` of all pairs of peaks lie in one cell.
    The result is at most the `sensor`'s area.
    """
    if not len(pixels):
        return sensor
    cells = (pixels.clamp_min(0) / _CELL).long()
    counts = (cells[:, 0] + cells[:, 1] * (1 + cells[:, 0].max())).bincount()
    pairs = int((counts * (counts - 1)).sum())
    return min(sensor, _CELL**2 * len(pixels) * (len(pixels) - 1) / pairs) if pairs else sensor
