"""A grid's values at scattered points, by Lagrange interpolation through six nodes along each axis."""

import torch
from torch import Tensor

from torchpiv.core.backend import fused
from torchpiv.fluid.linear import linear

_NODES = range(-2, 4)
_WIDTH = 8  # of the fused kernels' vectors
_CHUNK = 1 << 14


class Stencil:
    """For `points` (N, 3) in cells, with node i at i. Those outside [2, n - 6] on an axis count as at that bound."""

    def __init__(self, points: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> None:
        points = points.clamp_min(-_NODES[0]).minimum(points.new_tensor(shape) - _WIDTH - _NODES[0])
        cell = points.floor()
        t, (x, y, z) = points - cell, (cell.long() + _NODES[0]).T
        taps = [torch.stack([(t - b) / (a - b) for b in _NODES if b != a]).prod(0) for a in _NODES]
        self.shape, self.corners = shape, (x * shape[1] + y) * shape[2] + z
        self.weights = torch.nn.functional.pad(torch.stack(taps, 2).to(dtype), (0, _WIDTH - len(taps))).contiguous()

    def sample(self, grid: Tensor) -> Tensor:
        """The values (N,) of `grid` (nx, ny, nz)."""
        return linear(grid, self._gather, self._spread)

    def spread(self, values: Tensor) -> Tensor:
        """The adjoint of `sample`: a grid from `values` (N,)."""
        return linear(values, self._spread, self._gather)

    def _taps(self, corners: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        steps, (x, y, z) = torch.arange(len(_NODES), device=corners.device), weights[..., : len(_NODES)].unbind(1)
        offsets = (steps[:, None, None] * self.shape[1] + steps[:, None]) * self.shape[2] + steps
        return corners[:, None] + offsets.flatten(), torch.einsum("mi,mj,mk->mijk", x, y, z).flatten(1)

    def _gather(self, grid: Tensor) -> Tensor:
        if fused(grid):
            from torchpiv.kernels import stencil as kernel

            return kernel.gather(grid, self.corners, self.weights)
        chunks = map(self._taps, self.corners.split(_CHUNK), self.weights.split(_CHUNK))
        return torch.cat([(grid.flatten()[nodes] * weights).sum(1) for nodes, weights in chunks])

    def _spread(self, values: Tensor) -> Tensor:
        if fused(values):
            from torchpiv.kernels import stencil as kernel

            return kernel.spread(values, self.corners, self.weights, self.shape)
        grid, chunks = (
            values.new_zeros(self.shape),
            map(self._taps, self.corners.split(_CHUNK), self.weights.split(_CHUNK)),
        )
        for (nodes, weights), part in zip(chunks, values.split(_CHUNK), strict=True):
            grid.view(-1).index_add_(0, nodes.flatten(), (weights * part[:, None]).flatten())
        return grid
