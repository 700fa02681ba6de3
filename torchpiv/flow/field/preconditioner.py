"""A sparse approximate inverse of the pairs' covariance."""

import torch
from torch import Tensor

from torchpiv.core.backend import fused
from torchpiv.flow.field.kriging import krige
from torchpiv.flow.field.prior import Prior
from torchpiv.neighbors import nearest

_CONDITIONING = 21  # neighbours


def _earlier_neighbours(positions: Tensor, k: int) -> Tensor:
    """Up to `k` near points (M, k) that come before each point in a fixed random order; -1 for none."""
    count = len(positions)
    shuffled = torch.randperm(count, generator=torch.Generator().manual_seed(0), device="cpu").to(positions.device)
    rank = shuffled.argsort()
    neighbours = rank.new_full((count, k), -1)
    stop = count
    while stop > 1:  # in batches, each searched among itself and all before it
        start = stop * 3 // 4 if stop > 2 * k else 0
        batch, pool = shuffled[start:stop].sort().values, shuffled[:stop]
        found = nearest(positions[batch], positions[pool], k * 4 // 3 if start else 2 * k)[0]
        later = (found < 0) | (found >= rank[batch, None])
        first = later.byte().argsort(dim=1, stable=True)[:, :k]
        neighbours[batch] = torch.where(later, -1, pool[found]).gather(1, first)
        stop = start
    return neighbours


class Vecchia:
    """Vecchia's approximation: each of `positions` (M, 3) depends only on its nearest earlier ones."""

    def __init__(self, prior: Prior, positions: Tensor) -> None:
        neighbours = _earlier_neighbours(positions, _CONDITIONING)
        local = krige(prior, positions, neighbours, positions, torch.zeros_like(positions), weights=True)
        self.neighbours, self.weights = neighbours.clamp_min(0), local.weights  # a missing one has no weight
        self.precision = (local.covariance + positions.new_tensor(prior.noise).diag()).inverse().contiguous()

    def __call__(self, residual: Tensor) -> Tensor:
        """The approximate inverse applied to `residual` (M, 3)."""
        if fused(residual):
            from torchpiv.kernels import vecchia as kernel

            return kernel.apply(self.neighbours, self.weights, self.precision, residual)
        surprise = residual[..., None] - self.weights @ residual[self.neighbours].flatten(1)[..., None]
        scaled = self.precision @ surprise
        return scaled[..., 0].index_add(0, self.neighbours.flatten(), -(scaled.mT @ self.weights).view(-1, 3))
