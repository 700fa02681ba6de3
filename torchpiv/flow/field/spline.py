"""Velocity from cubic B-spline potentials: the curl of a vector potential plus the gradient of a scalar.

Coefficients are (nx, ny, nz, 4): the vector potential, then the scalar. Points are in cells, with
node i at i, and must lie in [1, n - 2) on every axis.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchpiv.core.backend import fused

_CHUNK = 1 << 15


def _taps(points: Tensor, shape: tuple[int, ...]) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """For chunks of points: their rows, their 64 nodes, and those nodes' basis gradients (M, 64, 3)."""
    steps = torch.arange(4, device=points.device)
    for start in range(0, len(points), _CHUNK):
        rows = slice(start, start + _CHUNK)
        cell = points[rows].floor()
        t = (points[rows] - cell).T
        s = 1 - t
        x, y, z = torch.stack([s**3, 4 - 3 * t * t * (1 + s), 4 - 3 * s * s * (1 + t), t**3], 2) / 6
        dx, dy, dz = torch.stack([-s * s, t * (3 * t - 4), s * (4 - 3 * s), t * t], 2) / 2
        factors = ((dx, y, z), (x, dy, z), (x, y, dz))
        gradients = torch.stack([torch.einsum("mi,mj,mk->mijk", *f).flatten(1) for f in factors], 2)
        i, j, k = (cell.long() - 1).T[..., None] + steps
        nodes = (i[:, :, None, None] * shape[1] + j[:, None, :, None]) * shape[2] + k[:, None, None, :]
        yield rows, nodes.flatten(1), gradients


def evaluate(coefficients: Tensor, points: Tensor) -> Tensor:
    """The velocity (M, 3) at `points` (M, 3)."""
    if fused(points) and not points.requires_grad:
        from torchpiv.kernels import spline as kernel

        return kernel.evaluate(coefficients, points)
    out = torch.zeros_like(points)
    for rows, nodes, gradients in _taps(points, coefficients.shape):
        near = coefficients.flatten(0, 2)[nodes]
        out[rows] = (torch.linalg.cross(gradients, near[..., :3]) + gradients * near[..., 3:]).sum(1)
    return out


def scatter(vectors: Tensor, points: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The adjoint of `evaluate`: coefficients of `shape` from `vectors` (M, 3) at `points`."""
    if fused(points) and not points.requires_grad:
        from torchpiv.kernels import spline as kernel

        return kernel.scatter(vectors, points, list(shape))
    out = vectors.new_zeros(shape[0] * shape[1] * shape[2], 4)
    for rows, nodes, gradients in _taps(points, shape):
        v = vectors[rows, None]
        parts = torch.cat([torch.linalg.cross(v, gradients), (v * gradients).sum(2, keepdim=True)], 2)
        out = out.index_add(0, nodes.flatten(), parts.flatten(0, 1))
    return out.view(*shape, 4)
