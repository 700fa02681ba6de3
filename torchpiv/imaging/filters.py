"""Separable filters on grids."""

import math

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


def smoothed(images: Tensor, width: float) -> Tensor:
    """`images` (..., rows, columns) under a Gaussian of standard deviation `width` pixels, with zeros beyond them."""
    reach = math.ceil(2.5 * width)
    taps = [math.exp(-0.5 * (step / width) ** 2) for step in range(-reach, reach + 1)]
    grid = images.reshape(-1, *images.shape[-2:], 1).clone(memory_format=torch.contiguous_format)
    return blur_(grid, tuple(tap / sum(taps) for tap in taps), (1, 2)).view(images.shape)
