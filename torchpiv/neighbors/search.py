"""Nearest neighbours and sums over a radius, on whichever backend suits the tensors."""

import math

import torch
from torch import Tensor

from torchpiv.core.backend import current_backend, fused
from torchpiv.neighbors import cell_list, keops
from torchpiv.neighbors.cells import Cells, box_spacing

_HOPELESS = 1e18  # spacings


def _use_keops(points: Tensor) -> bool:
    return current_backend() != "torch" and keops.available(points.device)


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
    spacing = box_spacing(points) or 1.0
    guess = 1.25 * spacing * (3 * k / (4 * math.pi)) ** (1 / 3)
    if fused(queries):
        from torchpiv.kernels import nearest as kernel

        cells = Cells.covering(max(spacing, min(guess, radius) / 2), points.double())
        x, y = ((cloud.double() - cells.origin) / cells.size for cloud in (queries, points))
        reach = min(radius / cells.size, 1e15), guess / cells.size
        index, squares = kernel.nearest(x, y, *cells.sort(points.double()), cells.shape, k, *reach)
        return index, (squares.sqrt_() * cells.size).to(queries.dtype)
    search = keops.nearest if _use_keops(queries) else cell_list.nearest
    index, distances = search(queries, points, k, min(guess, radius))
    while guess < radius and len(short := (index[:, min(k, len(points)) - 1] < 0).nonzero()[:, 0]):
        guess *= 2
        if guess > _HOPELESS * spacing:  # what is left is not finite
            break
        index[short], distances[short] = search(queries[short], points, k, min(guess, radius))
    return index, distances


def radius_pairs(queries: Tensor, points: Tensor, radius: float) -> tuple[Tensor, Tensor]:
    """Indices (P,) into `queries` (M, 3) and into `points` (N, 3) of all pairs closer than `radius`."""
    rows, k = torch.arange(len(queries), device=queries.device), 4
    if not fused(queries) and len(queries) and len(points):
        parts = list(cell_list.pairs(queries, points.to(queries.dtype), radius))
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])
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
    if not fused(queries) and len(queries) and len(points) and _use_keops(queries):
        return keops.radius_sum(queries, points, values, radius, decay)
    row, column = radius_pairs(queries, points, radius)
    weights = torch.exp(-decay / radius**2 * (queries[row] - points[column]).square().sum(1, keepdim=True))
    return values.new_zeros(len(queries), values.shape[1]).index_add(0, row, weights * values[column])
