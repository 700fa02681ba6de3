"""Candidate particles from the peaks of several views."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.cameras import Rig
from torchpiv.cameras.rays import Rays
from torchpiv.core import Volume
from torchpiv.reconstruction.search.epipolar import search

MARGIN = 1.0  # voxels: a particle just outside the volume still appears in the images
_CURVE_ERROR = 0.03  # pixels: the largest error of the polynomial that stands for an epipolar curve
_MAX_DEGREE = 8


class Candidates(NamedTuple):
    """C triangulated points.

    Attributes:
        positions: (C, 3) in world units.
        peaks: (C, K) the peak used in each camera; -1 where the camera has none there, -2 where the
            point is outside its image.
        errors: (C,) root mean square reprojection error in pixels.
    """

    positions: Tensor
    peaks: Tensor
    errors: Tensor


def triangulate(
    rig: Rig,
    peaks: Sequence[Tensor],
    tolerance: float,
    order: Sequence[int] | None = None,
    spare: int = 0,
    gate: float | None = None,
    within: Volume | None = None,
    masked: Tensor | None = None,
) -> Candidates:
    """Every set of peaks, one in each view, whose lines of sight meet in the volume (Maas et al. 1993).

    Args:
        rig: The K cameras and the volume.
        peaks: For each camera, (P, 2) pixels.
        tolerance: The largest reprojection error in any view, in pixels.
        order: Rays start in camera `order[0]` and are searched in `order[1]`; in the others the
            nearest peak is taken. By default, the cameras as they come.
        spare: How many of those others may lack a peak. Three views are needed if the rig has them.
        gate: How far from a ray's image a peak may lie; by default 1.5 times `tolerance`.
        within: Where to search; by default the volume and one voxel around it.
        masked: (K, rows, columns) True where a camera sees nothing, so that it needs no peak there.
    """
    order = list(range(len(rig)) if order is None else order)
    rays = rig.rays(order[0], peaks[order[0]], within or rig.volume.grown(MARGIN * rig.voxel))
    degree = _degree(rig, rays)
    t = torch.linspace(0, 1, degree + 1, dtype=torch.float64, device=rays.start.device)
    knots = rays.start.T[:, None] + rays.span.T[:, None] * t[:, None]
    points = torch.cat([knots, knots[:, degree // 2, None] + rays.sideways.movedim(2, 0)], 1).movedim(0, 2)
    pixels = torch.stack([rig.cameras[k](points).movedim(2, 0) for k in order])  # (K, 2, D + 3, M)
    curves = torch.linalg.vander(t).inverse() @ pixels[:, :, :-2]
    laterals = pixels[:, :, -2:] - pixels[:, :, degree // 2, None]
    # A corrected or polynomial camera's lines of sight are curved: move each straight ray back onto its pixel.
    bends = torch.cat([0 * curves[0, :, :1], -curves[0, :, 1:]], 1)
    bent = bool((bends.abs() > _CURVE_ERROR).any())
    if bent:
        curves = curves + laterals[:, :, :1] * bends[0] + laterals[:, :, 1:] * bends[1]

    ray, used, fit = search(
        curves.permute(3, 0, 2, 1),
        laterals.permute(3, 0, 2, 1),
        rays.pixel,
        [peaks[k] for k in order],
        rig.limits[order],
        None if masked is None else masked[order],
        gate or 1.5 * tolerance,
        tolerance,
        spare,
        min(len(rig), 3),
    )
    depth, across, down, squares = fit.T.contiguous()
    if bent:
        sideways = (bends[:, :, ray] * torch.linalg.vander(depth, N=degree + 1).T).sum(1)
        across = across + sideways[0]
        down = down + sideways[1]
    start, span, right, below = (v.T.gather(1, ray.expand(3, -1)) for v in (rays.start, rays.span, *rays.sideways))
    positions = start.addcmul(span, depth).addcmul_(right, across).addcmul_(below, down)
    used = torch.stack([used[:, order.index(k)] for k in range(len(order))])
    return Candidates(positions.T, used.T, (squares / (used >= 0).sum(0)).sqrt())


def _degree(rig: Rig, rays: Rays) -> int:
    """The lowest even degree of a polynomial that follows the rays' images."""
    sample = slice(None, None, max(1, len(rays.start) // 64))
    for degree in range(2, _MAX_DEGREE, 2):
        t = torch.linspace(0, 1, 2 * degree + 1, dtype=torch.float64, device=rays.start.device)
        pixels = rig(rays.start[sample, None] + t[:, None] * rays.span[sample, None])
        basis = torch.linalg.vander(t, N=degree + 1)
        error = basis @ basis[::2].inverse() @ pixels[:, :, ::2] - pixels
        if not (error.abs() > _CURVE_ERROR).any():
            return degree
    return _MAX_DEGREE
