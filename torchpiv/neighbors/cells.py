"""Points binned into cubic cells."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpiv.core.backend import fused

_MAX_CELLS = 1 << 24


def stable_order(keys: Tensor) -> Tensor:
    """The ascending order (N,) of `keys`, which are float32 or whole numbers below 2^31; ties stay in place."""
    if fused(keys[:0].float()):
        from torchpiv.kernels.sorting import sort

        return sort(keys)
    return keys.argsort(stable=True)


class Cells(NamedTuple):
    """A grid of `shape` cubes of side `size`, from the corner `origin` (3,), numbered with z fastest."""

    origin: Tensor
    size: float
    shape: tuple[int, int, int]

    @classmethod
    def covering(cls, size: float, *clouds: Tensor) -> "Cells":
        """Cells of at least `size` around some non-empty clouds (N, 3)."""
        bounds = [cloud.detach().T.contiguous().aminmax(dim=1) for cloud in clouds]
        low = torch.stack([bound.min for bound in bounds]).amin(0)
        extent = (torch.stack([bound.max for bound in bounds]).amax(0) - low).tolist()
        size = size or max(extent) or 1.0
        most = min(_MAX_CELLS, 64 + 8 * sum(map(len, clouds)))
        while True:
            nx, ny, nz = (int(length / size) + 1 for length in extent)
            if nx * ny * nz <= most:
                return cls(low, size, (nx, ny, nz))
            size *= 1.26

    @property
    def total(self) -> int:
        """The number of cells."""
        return self.shape[0] * self.shape[1] * self.shape[2]

    def labels(self, points: Tensor) -> Tensor:
        """The number (N,) of the cell that holds each point, or of the nearest cell."""
        cell = ((points.detach() - self.origin) / self.size).long().T
        x, y, z = (c.clamp(0, n - 1) for c, n in zip(cell, self.shape, strict=True))
        return (x * self.shape[1] + y) * self.shape[2] + z

    def sort(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The order (N,) that groups points by cell, and where each cell starts in it, (total + 1,)."""
        labels = self.labels(points)
        ends = labels.bincount(minlength=self.total).cumsum(0)
        return stable_order(labels), torch.nn.functional.pad(ends, (1, 0))


def box_spacing(points: Tensor) -> float:
    """The spacing that `points` (N, 3) would have if they filled their upright box, ignoring far outliers.

    It sizes the cells of a search, which cover that box. What affects a result uses `spacing.typical_spacing`.
    """
    if len(points) < 2:
        return 0.0
    some = points.detach()[:: max(1, len(points) // 4096)]
    ordered, ranks = np.sort(some.T.cpu().numpy()), np.linspace(0, 1, len(some))  # far quicker than a `quantile`
    extent = np.array([np.ptp(np.interp([0.05, 0.95], ranks, axis)) for axis in ordered]) / 0.9
    extent = extent.clip(extent.max() / len(points) ** 0.5)  # a sheet is one particle thick
    return float((extent.prod() / len(points)) ** (1 / 3))


def spatial_order(points: Tensor) -> Tensor:
    """An order of `points` (N, 3) in which neighbours in space are near in memory."""
    if not len(points):
        return torch.zeros(0, dtype=torch.long, device=points.device)
    return stable_order(Cells.covering(2 * box_spacing(points), points).labels(points))
