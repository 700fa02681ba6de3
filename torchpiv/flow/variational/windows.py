"""The dense data term: squared differences of two intensity volumes over windows around the nodes."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.core import Volume
from torchpiv.core.backend import fused
from torchpiv.core.field import interpolate

_ROWS, _COLUMNS = (0, 0, 0, 1, 1, 2), (0, 1, 2, 1, 2, 2)
_CHUNK = 1 << 20


class Edges(NamedTuple):
    """The voxels where a volume has a slope: `where` (P, 3) int16, and `values` (P, 4): intensity, then gradient."""

    where: Tensor
    values: Tensor


def find_edges(volume: Tensor, faint: float) -> Edges:
    """The inner voxels of `volume` (nx, ny, nz) that are brighter than `faint`; the rest add nothing."""
    index, values = [], []
    _, ny, nz = volume.shape
    flat, strides = volume.flatten(), (ny * nz, nz, 1)
    for start in range(1, len(volume) - 1, 16):
        at = (volume[start : min(start + 16, len(volume) - 1), 1:-1, 1:-1] > faint).nonzero() + 1
        at[:, 0] += start - 1
        entry = (at[:, 0] * ny + at[:, 1]) * nz + at[:, 2]
        index.append(at.short())
        values.append(torch.stack([flat[entry], *((flat[entry + s] - flat[entry - s]) / 2 for s in strides)], 1))
    return Edges(torch.cat(index), torch.cat(values))


def cell_sums(first: Tensor, second: Edges, steps: Tensor) -> Tensor:
    """The terms of the linearised squared difference, summed at each edge voxel's nearest node.

    A voxel m of the second volume came from `m - v0`. With its gradient g and
    `r = first(m - v0) - second(m) + g . v0`, it costs `(r - g . v)^2`.

    Args:
        first: (X, Y, Z) intensities.
        second: The edges of a volume of that shape.
        steps: (nx, ny, nz, 3) v0 in voxels, on nodes that span the volume.

    Returns:
        (nx, ny, nz, 10): the upper triangle of `g g^T`, then `r g`, then the squared difference at v0.
    """
    if fused(first):
        from torchpiv.kernels import windows as kernel

        return kernel.cell_sums(first, second.where, second.values, steps)
    last = steps.new_tensor(first.shape) - 1
    box, sums = Volume(0 * last, last), steps.new_zeros(steps.shape[:3].numel(), 10)
    for index, values in zip(second.where.split(_CHUNK), second.values.split(_CHUNK), strict=True):
        at, gradient = index.to(steps.dtype), values[:, 1:]
        moved = interpolate(steps, box, at - interpolate(steps, box, at))
        difference = interpolate(first[..., None], box, at - moved) - values[:, :1]
        rest = difference + (gradient * moved).sum(1, keepdim=True)
        terms = torch.cat([gradient[:, _ROWS] * gradient[:, _COLUMNS], rest * gradient, difference**2], 1)
        i, j, k = ((at - moved) / last).clamp(0, 1).mul(last.new_tensor(steps.shape[:3]) - 1).add(0.5).long().T
        sums.index_add_(0, (i * steps.shape[1] + j) * steps.shape[2] + k, terms * box.contains(at - moved)[:, None])
    return sums.view(*steps.shape[:3], 10)


def window_taps(width: float) -> tuple[float, ...]:
    """How much of each neighbouring cell lies in a window of `width` cells."""
    reach = int(width / 2 + 0.5)
    return tuple(min(max(width / 2 + 0.5 - abs(i), 0.0), 1.0) for i in range(-reach, reach + 1))


def unpack(sums: Tensor) -> tuple[Tensor, Tensor]:
    """The matrices (3, 3, nx, ny, nz) and vectors (3, nx, ny, nz) in `sums`."""
    parts = sums.movedim(3, 0)
    return parts[[0, 1, 2, 1, 3, 4, 2, 4, 5]].contiguous().unflatten(0, (3, 3)), parts[6:9].contiguous()
