"""Multi-camera correspondence search along epipolar curves (Maas et al. 1993)."""

import math

import torch
from torch import Tensor

from torchpiv.core.backend import fused

MISSED = -1  # in place of a peak's index: the camera sees the point, but has no peak there
UNSEEN = -2  # the point is outside the camera's image, or masked
_CHUNK = 2048  # rays at a time


def search(
    curves: Tensor,
    laterals: Tensor,
    own: Tensor,
    peaks: list[Tensor],
    limits: Tensor,
    masked: Tensor | None,
    gate: float,
    tolerance: float,
    spare: int,
    least: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Match the rays of camera 0 with each peak of camera 1 on their way, then with the other cameras.

    Args:
        curves: (M, K, D + 1, 2) polynomial coefficients, lowest first, of each ray's image in each
            camera, in a depth t from 0 to 1.
        laterals: (M, K, 2, 2) how that image moves when the ray moves one column, or one row.
        own: (M,) the peak of camera 0 that each ray passes through.
        peaks: For each camera, (P, 2) pixels.
        limits: (K, 2) columns and rows.
        masked: (K, rows, columns) True where a camera sees nothing, if there are such pixels.
        gate: Pixels from the curve within which a peak is considered.
        tolerance: The largest reprojection error in pixels, in any view, after triangulation.
        spare: How many cameras may see the point but lack a peak.
        least: How many cameras must have one.

    Returns:
        For C matches: their ray (C,); their peaks (C, K), `MISSED` or `UNSEEN` where there is none; and
        (C, 4) the depth, the two sideways shifts and the sum of squared reprojection errors.
    """
    pieces = 4 * (curves.shape[2] - 2) + 1  # the straight segments that approximate a curve
    radius = gate + 0.5  # the map is read at whole pixels
    if fused(curves):
        from torchpiv.kernels import epipolar as kernel

        return kernel.search(
            curves, laterals, own, peaks, limits, masked, gate, radius, tolerance, spare, least, pieces
        )
    columns, rows = limits.amax(0).long().tolist()
    peaks = [p.double() for p in peaks]
    owners = [_nearest_map(p, radius, rows, columns) for p in peaks]
    peaks = [torch.cat([p, p.new_full((2, 2), math.inf)]) for p in peaks]  # rows for MISSED and UNSEEN
    results = []
    for chunk in torch.arange(len(curves), device=curves.device).split(_CHUNK):
        ray, second = _walk(curves[chunk, 1], owners[1], len(peaks[1]), pieces)
        ray = chunk[ray]
        t, distance = _closest(curves[ray, 1], peaks[1][second])
        near = distance <= gate
        ray = ray[near]
        t = t[near]
        ids = [own[ray], second[near]]
        for k in range(2, len(peaks)):
            at = _evaluate(curves[ray, k], t)[0]
            peak = _look_up(owners[k], at)
            peak = torch.where((peaks[k][peak] - at).norm(dim=1) <= gate, peak, MISSED)
            if masked is not None:
                peak = torch.where((peak < 0) & (_look_up(masked[k], at) == 1), UNSEEN, peak)
            ids.append(torch.where(((at >= 0.5) & (at < limits[k] - 1.5)).all(1), peak, UNSEEN))
        found = torch.stack(ids, 1)
        enough = ((found == MISSED).sum(1) <= spare) & ((found >= 0).sum(1) >= least)
        ray = ray[enough]
        found = found[enough]
        targets = torch.stack([p[i] for p, i in zip(peaks, found.T, strict=True)], 1)
        fit, worst = _intersect(curves[ray], laterals[ray], targets, t[enough])
        good = (worst < tolerance**2) & (fit[:, 0] >= 0) & (fit[:, 0] <= 1)
        results.append((ray[good], found[good], fit[good]))
    ray, found, fit = (torch.cat(parts) for parts in zip(*results, strict=True))
    return ray, found, fit


def _evaluate(curves: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """Value and slope (..., 2) of polynomials (..., D + 1, 2) at `t` (...), by Horner's rule."""
    value = slope = curves.new_zeros(())
    for coefficient in reversed(curves.unbind(-2)):
        slope = slope * t[..., None] + value
        value = value * t[..., None] + coefficient
    return value, slope


def _nearest_map(peaks: Tensor, radius: float, rows: int, columns: int) -> Tensor:
    """For each pixel, the nearest peak within `radius`, or `MISSED`."""
    steps = torch.arange(-math.ceil(radius), math.ceil(radius) + 2, device=peaks.device)
    at = peaks.floor().long()[:, None] + torch.cartesian_prod(steps, steps)
    distance = (at - peaks[:, None]).square().sum(2)
    near = (distance <= radius**2) & (at >= 0).all(2) & (at[..., 0] < columns) & (at[..., 1] < rows)
    peak = near.nonzero()[:, 0]
    pixel = (at[..., 1] * columns + at[..., 0])[near]
    distance = distance[near]
    best = distance.new_full((rows * columns,), math.inf).scatter_reduce(0, pixel, distance, "amin")
    wins = distance == best[pixel]
    owner = peak.new_full((rows * columns,), MISSED)
    return owner.scatter_reduce(0, pixel[wins], peak[wins], "amin", include_self=False).view(rows, columns)


def _look_up(owner: Tensor, at: Tensor) -> Tensor:
    """The map `owner` (rows, columns) at the pixels nearest to `at` (..., 2); `MISSED` outside it."""
    column, row = (at + 0.5).floor().long().unbind(-1)
    inside = (column >= 0) & (column < owner.shape[1]) & (row >= 0) & (row < owner.shape[0])
    return torch.where(inside, owner[row * inside, column * inside], MISSED)


def _walk(curves: Tensor, owner: Tensor, count: int, pieces: int) -> tuple[Tensor, Tensor]:
    """Indices (curve, peak) for those of `count` peaks that `owner` gives the pixels along `curves` (M, D + 1, 2)."""
    knots = torch.linspace(0, 1, pieces + 1, dtype=curves.dtype, device=curves.device)
    corners = _evaluate(curves[:, None], knots)[0]
    segments = corners.diff(dim=1)
    steps = (segments.abs().amax(2, keepdim=True).floor() + 1).clamp_max(sum(owner.shape))
    along = (torch.arange(int(steps.max()) if len(steps) else 0, device=curves.device) + 0.5) / steps
    met = _look_up(owner, corners[:, :-1, None] + along[..., None] * segments[:, :, None])
    valid = (met >= 0) & (along < 1)
    pairs = (valid.nonzero()[:, 0] * count + met[valid]).unique_consecutive()
    return pairs // count, pairs % count


def _closest(curves: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The depth at which each curve comes closest to its target, and the distance there."""
    chord = curves[:, 1:].sum(1)
    t = ((targets - curves[:, 0]) * chord).sum(1) / (chord.square().sum(1) + 1e-9)
    for _ in range(curves.shape[1] - 2):
        at, slope = _evaluate(curves, t)
        t = t + ((targets - at) * slope).sum(1) / (slope.square().sum(1) + 1e-9)
    return t, (targets - _evaluate(curves, t)[0]).norm(dim=1)


def _intersect(curves: Tensor, laterals: Tensor, targets: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """One Gauss-Newton step to the finite `targets` (C, K, 2): the fit, and its largest squared error."""
    used = targets.isfinite()
    at, slope = _evaluate(curves, t[:, None])
    jacobian = (torch.cat([slope[..., None], laterals.mT], 3) * used[..., None]).flatten(1, 2)
    normal = jacobian.mT @ jacobian
    normal[:, 0, 0] += 1e-9
    error = torch.where(used, targets - at, 0).flatten(1)
    step = torch.linalg.solve(normal, (jacobian * error[..., None]).sum(1))
    t = t + step[:, 0]
    shift = step[:, 1:]
    at = _evaluate(curves, t[:, None])[0] + (laterals * shift[:, None, :, None]).sum(2)
    squares = torch.where(used, targets - at, 0).square().sum(2)
    return torch.cat([t[:, None], shift, squares.sum(1, keepdim=True)], 1), squares.amax(1)
