"""Priors for the velocity and acceleration at a track's ends, from the neighbouring tracks."""

import torch
from torch import Tensor

from torchpiv.neighbors import nearest
from torchpiv.neighbors.spacing import typical_spacing
from torchpiv.tracking.smoothing.layout import Layout
from torchpiv.tracking.smoothing.splines import Fit, Problem

_NEIGHBOURS = 8
_REACH = 4.0  # particle spacings within which neighbours are sought
_TRIALS = 2000  # rows at which the neighbours' predictions are cross-validated
_SHORT = 0.5  # a track is short below this share of the median length over rows
_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_TAILS = 2.0  # the variance of the predictions' heavy-tailed errors, relative to what their median implies


def borrowed(layout: Layout, problem: Problem, fit: Fit, frames: range | None = None) -> Problem:
    """The `problem` with its neighbours' accelerations as hints at every track's ends within `frames`.

    Short tracks also take their neighbours' velocities. The others do not, so that their errors stay independent.
    """
    ends = layout.ends.flatten()
    lengths = layout.sums(layout.intensities > 0).index_select(0, layout.track)
    short = lengths < _SHORT * lengths[:: 1 + len(lengths) // _TRIALS].median()
    wanted = (
        torch.ones_like(short) if frames is None else (layout.frames >= frames.start) & (layout.frames < frames.stop)
    )
    sources = (wanted & ~short & (lengths >= 3)).nonzero()[:, 0]
    if len(sources) <= _NEIGHBOURS:
        return problem
    targets = wanted[ends].nonzero()[:, 0]
    trials = sources[:: 1 + len(sources) // _TRIALS]
    predicted, scatter = _neighbour_moments(layout, fit, torch.cat([trials, ends[targets]]), sources)
    # The variance of a prediction's error as a share of the neighbours' scatter, less what the trial's own fit adds.
    # It is small if the neighbours are noisy or the flow is smooth.
    squared_errors = (predicted[: len(trials)] - fit.means[trials, 1:]).square()
    total, own = (
        (variance / scatter[: len(trials)]).transpose(0, 1).flatten(1).nanmedian(1).values
        for variance in (squared_errors, fit.variances[trials, 1:])
    )
    share = (total / _MEDIAN_SQUARE - own).clamp_min(1 / _NEIGHBOURS)
    precision = 1 / (_TAILS * share[:, None] * scatter[len(trials) :])
    precision[:, 0] *= short[ends[targets], None]
    informed = precision > 0
    hints = problem.hints.flatten(0, 1).index_copy(0, targets, predicted[len(trials) :].where(informed, 0))
    trust = problem.trust.flatten(0, 1)
    trust = trust.index_copy(0, targets, precision.where(informed, trust[targets]))
    return problem._replace(hints=hints.view_as(problem.hints), trust=trust.view_as(problem.trust))


def _neighbour_moments(layout: Layout, fit: Fit, rows: Tensor, sources: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance (M, 2, 3) of velocity and acceleration among the `sources` near `rows` (M,); NaN if few."""
    frames = layout.frames.index_select(0, sources)
    positions = fit.means[:, 0]
    points = positions.index_select(0, sources)
    queries = positions[rows]
    spacing = typical_spacing(points[frames == frames[len(frames) // 2]]) or typical_spacing(points) or 1.0
    # Frames are laid side by side along x, so that one search serves all.
    period = float(positions[:, 0].max() - positions[:, 0].min()) + _REACH * spacing
    points[:, 0] += period * (frames - frames[0])
    queries[:, 0] += period * (layout.frames[rows] - frames[0])
    index, distances = nearest(queries, points, _NEIGHBOURS + 1, _REACH * spacing)
    index = sources[index]
    weights = (index != rows[:, None]) / ((distances / spacing) ** 2 + 0.25) ** 2
    weights = (weights / weights.sum(1, keepdim=True)).masked_fill_(distances[:, 3, None].isinf(), torch.nan)[:, None]
    values, variances = (column[:, 1:].flatten(1)[index] for column in (fit.means, fit.variances))
    mean = weights @ values
    scatter = (weights @ (values - mean).square() / (1 - weights @ weights.mT)).view(-1, 2, 3)
    return mean.view(-1, 2, 3), scatter.mean(2, keepdim=True) + (weights @ variances).view(-1, 2, 3)
