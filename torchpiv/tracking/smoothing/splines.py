"""The most probable cubic spline through each track. Times are in frames.

A track of L rows has L + 2 B-spline coefficients c along each axis. They minimise the weighted squares of the position
residuals, of the jerks, and of the deviations from the priors of velocity and acceleration at both ends. This is the
penalised B-spline of TrackFit (Gesemann et al. 2016), with jerks that correlate in time.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.core.backend import fused

MEMORY = 0.7
"""The correlation of the jerk between consecutive frames, in a first-order autoregressive model."""

_TAPS = ((1 / 6, 4 / 6, 1 / 6), (-0.5, 0.0, 0.5), (1.0, -2.0, 1.0))  # position, velocity and acceleration from c
_ENTRIES = 1 << 22  # of the dense systems that are solved at once


class Problem(NamedTuple):
    """N tracks with R rows, one for each frame from a track's first to its last. All but `bounds` are float64.

    Attributes:
        bounds: (N + 1,) the row at which each track starts, and R.
        positions: (R, 3) as measured; anything finite where the weight is 0.
        weights: (R,) a position's variance is `noise` over this.
        noise: (3,) along x, y and z.
        jerks: (N,) the variance of each component of a track's jerk.
        hints: (N, 2, 2, 3) for the first and the last row, the expected velocity and acceleration.
        trust: Like `hints`: their precisions, the reciprocals of their variances, above 0.
    """

    bounds: Tensor
    positions: Tensor
    weights: Tensor
    noise: Tensor
    jerks: Tensor
    hints: Tensor
    trust: Tensor


class Fit(NamedTuple):
    """The posterior of N tracks with R rows.

    Attributes:
        means: (R, 3, 3) position, velocity and acceleration, each along x, y and z.
        variances: Of those.
        jerk_squares: (N,) the sum of a track's squared jerks, in units of their prior's variance.
        freedom: (N,) its effective degrees of freedom: the number of jerks that the positions determine.
    """

    means: Tensor
    variances: Tensor
    jerk_squares: Tensor
    freedom: Tensor


def fit_splines(problem: Problem) -> Fit:
    """Solve the `problem`, differentiably in all its floating-point tensors."""
    recorded = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in problem)
    if fused(problem.positions) and not recorded:
        from torchpiv.kernels import tracks as kernel

        return Fit(*kernel.fit_splines(problem, MEMORY))
    lengths = problem.bounds.diff()
    parts = []
    for length in lengths.unique().tolist() or [1]:
        for tracks in (lengths == length).nonzero()[:, 0].split(max(1, _ENTRIES // (3 * (length + 2) ** 2))):
            rows = problem.bounds[tracks, None] + torch.arange(length, device=tracks.device)
            parts.append((rows.flatten(), tracks, *_solve(problem, tracks, rows)))
    rows, tracks, means, variances, jerk_squares, freedom = (torch.cat(column) for column in zip(*parts, strict=True))
    by_row = rows.argsort()
    by_track = tracks.argsort()
    return Fit(means[by_row], variances[by_row], jerk_squares[by_track], freedom[by_track])


def _solve(problem: Problem, tracks: Tensor, rows: Tensor) -> Fit:
    """For M `tracks` of one length, with these `rows` (M, L)."""
    length = rows.shape[1]
    positions = problem.positions[rows]
    eye = torch.eye(length + 2, dtype=positions.dtype, device=positions.device)
    basis = eye.new_tensor(_TAPS) @ torch.stack([eye[:-2], eye[1:-1], eye[2:]], 1)  # (L, 3, L + 2)
    jerks = basis[:, 2].diff(dim=0)
    jerks = torch.cat([jerks[:1], (jerks[1:] - MEMORY * jerks[:-1]) / math.sqrt(1 - MEMORY**2)])
    design = torch.cat([basis[:, 0], jerks, basis[[0, -1], 1:].flatten(0, 1)])
    start = positions[:, :1].detach()
    jerk_precision = (1 / problem.jerks[tracks, None, None]).expand(-1, length - 1, 3)
    targets = torch.cat([positions - start, 0 * jerk_precision, problem.hints[tracks].flatten(1, 2)], 1).mT
    weights = problem.weights[rows, None] / problem.noise, jerk_precision, problem.trust[tracks].flatten(1, 2)
    weighted = design.T * torch.cat(weights, 1).mT[:, :, None]
    covariance = torch.linalg.inv(weighted @ design)  # (M, axes, L + 2, L + 2)
    coefficients = (covariance @ (weighted @ targets[..., None]))[..., 0]

    def posterior(rows: Tensor) -> tuple[Tensor, Tensor]:
        return (coefficients @ rows.T).mT, ((rows @ covariance) * rows).sum(3).mT

    means, variances = (t.unflatten(1, (length, 3)) for t in posterior(basis.flatten(0, 1)))
    jerk, jerk_variance = posterior(jerks)
    means = torch.cat([means[:, :, :1] + start[:, None], means[:, :, 1:]], 2)
    jerk_squares = (jerk**2 * jerk_precision).sum((1, 2))
    freedom = (1 - jerk_variance * jerk_precision).sum((1, 2))
    return Fit(means.flatten(0, 1), variances.flatten(0, 1), jerk_squares, freedom)
