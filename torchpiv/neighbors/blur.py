"""Weighted sums over the neighbouring nodes of a grid."""

import torch
from torch import Tensor

from torchpiv.core.backend import fused


def blur_(grid: Tensor, taps: tuple[float, ...], axes: tuple[int, ...] = (0, 1, 2)) -> Tensor:
    """Convolve `grid` (nx, ny, nz, C) in place with the symmetric `taps` along each of `axes`."""
    if fused(grid) and grid.is_contiguous() and not grid.requires_grad:
        from torchpiv.kernels import blur as kernel

        return kernel.blur_(grid, taps, axes)
    for axis in axes:
        count = grid.shape[axis]
        wide = torch.nn.functional.pad(grid.movedim(axis, -1), (len(taps) // 2,) * 2)
        grid.copy_(
            sum((tap * wide[..., i : i + count] for i, tap in enumerate(taps)), wide.new_zeros(())).movedim(-1, axis)
        )
    return grid
