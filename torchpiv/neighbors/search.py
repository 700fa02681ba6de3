"""Nearest neighbours and sums over a radius, on whichever backend suits the tensors."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpiv.core.backend import current_backend, fused
from torchpiv.neighbors import keops
from torchpiv.neighbors.cells import Cells, typical_spacing

_CHUNK = 1 << 23  # distances held at a time by plain torch


def _use_keops() -> bool:
    return current_backend() != "torch" and keops.available()


@torch.no_grad()
def nearest(queries: Tensor, points: Tensor, k: int, radius: float = math.inf) -> tuple[Tensor, Tensor]:
    """The `k` nearest of `points` (N, 3) within `radius` of each of `queries` (M, 3), nearest first.

    Returns:
        Indices (M, k), -1 where there are too few, and distances (M, k), infinite there. Distances
        carry no gradient: recompute them from the indices where one is needed.
    """
    if not len(queries) or not len(points):
        distances = queries.new_full((len(queries), k), math.inf)
        return torch.full_like(distances, -1, dtype=torch.long), distances
    points = points.to(queries.dtype)
    spacing = typical_spacing(points) or 1.0
    guess = 1.25 * spacing * (3 * k / (4 * math.pi)) ** (1 / 3)
    if fused(queries):
        from torchpiv.kernels import nearest as kernel

        cells = Cells.covering(max(spacing, min(guess, radius) / 2), points.double())
        x, y = ((cloud.double() - cells.origin) / cells.size for cloud in (queries, points))
        reach = min(radius / cells.size, 1e15), guess / cells.size
        index, squares = kernel.nearest(x, y, *cells.sort(points.double()), cells.shape, k, *reach)
        return index, (squares.sqrt_() * cells.size).to(queries.dtype)
    if _use_keops():
        index, distances = keops.nearest(queries, points, k, min(guess, radius))
        while guess < radius and (short := index[:, min(k, len(points)) - 1] < 0).any():
            guess *= 2
            index[short], distances[short] = keops.nearest(queries[short], points, k, min(guess, radius))
        return index, distances
    found = [
        torch.cdist(chunk, points, compute_mode="donot_use_mm_for_euclid_dist").topk(min(k, len(points)), largest=False)
        for chunk in queries.split(max(1, _CHUNK // len(points)))
    ]
    missing = (0, max(0, k - len(points)))
    distances = pad(torch.cat([f.values for f in found]), missing, value=math.inf)
    index = pad(torch.cat([f.indices for f in found]), missing)
    near = distances < radius
    return torch.where(near, index, -1), torch.where(near, distances, math.inf)


def radius_pairs(queries: Tensor, points: Tensor, radius: float) -> tuple[Tensor, Tensor]:
    """Indices (P,) into `queries` (M, 3) and into `points` (N, 3) of all pairs closer than `radius`."""
    rows, k = torch.arange(len(queries), device=queries.device), 4
    if not fused(queries) and len(queries) and len(points):  # counting first saves searches, each of which may compile
        k = int(radius_sum(queries.detach(), points.detach(), points.new_ones(len(points), 1), radius).max()) + 1
    pairs = []
    while True:
        index = nearest(queries[rows], points, k, radius)[0]
        crowded = index[:, -1] >= 0
        row, column = ((index >= 0) & ~crowded[:, None]).nonzero().T
        pairs.append((rows[row], index[row, column]))
        rows, k = rows[crowded], 4 * k
        if not len(rows):
            return torch.cat([pair[0] for pair in pairs]), torch.cat([pair[1] for pair in pairs])


def radius_sum(queries: Tensor, points: Tensor, values: Tensor, radius: float, decay: float = 0.0) -> Tensor:
    """At each of `queries` (M, 3), the sum (M, C) of `values` (N, C) over the `points` within `radius`.

    A point at distance d has the weight `exp(-decay * (d / radius)^2)`. The result is differentiable
    in all three tensors.
    """
    points, values = points.to(queries.dtype), values.to(queries.dtype)
    if fused(queries) or not len(queries) or not len(points):
        row, column = radius_pairs(queries, points, radius)
        weights = torch.exp(-decay / radius**2 * (queries[row] - points[column]).square().sum(1, keepdim=True))
        total = values.new_zeros(len(queries), values.shape[1])
        return total.index_add(0, row, weights * values[column])
    if _use_keops():
        return keops.radius_sum(queries, points, values, radius, decay)
    sums = []
    for chunk in queries.split(max(1, _CHUNK // len(points))):
        squares = (chunk[:, None] - points).square().sum(2) / radius**2
        sums.append((torch.exp(-decay * squares) * (squares <= 1)) @ values)
    return torch.cat(sums)
