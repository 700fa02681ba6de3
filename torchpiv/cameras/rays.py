"""Lines of sight through a volume, for any camera."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.cameras.base import Camera
from torchpiv.core import Volume

_TOLERANCE = 1e-3  # pixels


class Rays(NamedTuple):
    """The parts of M lines of sight that lie inside a volume, in world units.

    Attributes:
        pixel: (M,) which of the given pixels each belongs to; rays that miss the volume are left out.
        start: (M, 3) where the ray enters.
        span: (M, 3) from there to where it leaves.
        sideways: (2, M, 3) the steps across the ray that move its image by one column and by one row.
    """

    pixel: Tensor
    start: Tensor
    span: Tensor
    sideways: Tensor


def _cross(a: Tensor, b: Tensor) -> Tensor:
    """Cross products of (3, M) vectors."""
    return torch.stack([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def trace(camera: Camera, matrix: Tensor, pixels: Tensor, volume: Volume) -> Rays:
    """The rays of `camera` through `pixels` (P, 2).

    `matrix` (3, 4) is a projective approximation of the camera. Its rays are cut to the volume, and
    their ends then moved sideways until the camera itself sees them at the pixels.
    """
    target, centre = pixels.T.double().contiguous(), volume.centre[:, None]
    normals = matrix[:2, :3, None] - target[:, None] * matrix[2, :3, None]  # two planes meet in each ray
    seen = matrix[:, :3] @ centre + matrix[:, 3:]
    direction = _cross(normals[0], normals[1])
    sideways = torch.stack([_cross(normals[1], direction), _cross(direction, normals[0])])
    sideways *= seen[2] / direction.square().sum(0)
    middle = centre + (sideways * (target - seen[:2] / seen[2])[:, None]).sum(0)

    low, high = (volume.min[:, None] - middle) / direction, (volume.max[:, None] - middle) / direction
    near, far = low.fmin(high).amax(0), low.fmax(high).amin(0)
    ends = middle[:, None] + direction[:, None] * torch.stack([near, far])  # (3, 2, P)
    hits = near < far
    for _ in range(20):
        error = torch.where(hits, target[:, None] - camera(ends.movedim(0, -1)).movedim(-1, 0), 0)
        settled = error.abs().amax((0, 1)) < _TOLERANCE
        if settled.all():
            break
        ends = ends + sideways[0, :, None] * error[0] + sideways[1, :, None] * error[1]
    index = (hits & settled).nonzero()[:, 0]
    start, end = ends.index_select(2, index).unbind(1)
    return Rays(index, start.T, (end - start).T, sideways.index_select(2, index).mT)
