"""What a track's ends can learn from the tracks around them."""

import torch
from torch import Tensor

from torchpiv.neighbors import nearest
from torchpiv.neighbors.spacing import typical_spacing
from torchpiv.tracking.smoothing.layout import Layout
from torchpiv.tracking.smoothing.splines import Fit, Problem

_LENDERS = 8
_REACH = 4.0  # spacings
_TRIALS = 2000  # rows at which the neighbours' guesses are put to the test
_SHORT = 0.5  # of the length of the typical row's track
_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_TAILS = 2.0  # the variance of such guesses' errors, over what their median implies


def borrowed(layout: Layout, problem: Problem, fit: Fit, frames: range | None = None) -> Problem:
    """The `problem` with its neighbours' accelerations as hints at every track's ends within `frames`.

    Short tracks also take their neighbours' velocities. The others do not, so that their errors stay independent.
    """
    lengths, ends = layout.sums(layout.intensities > 0), layout.ends.flatten()
    own = lengths.index_select(0, layout.track)
    short = own < _SHORT * own[:: 1 + len(own) // _TRIALS].median()
    wanted = (
        torch.ones_like(short) if frames is None else (layout.frames >= frames.start) & (layout.frames < frames.stop)
    )
    lenders, asking = (wanted & ~short & (own >= 3)).nonzero()[:, 0], wanted[ends].nonzero()[:, 0]
    if len(lenders) <= _LENDERS:
        return problem
    trials = lenders[:: 1 + len(lenders) // _TRIALS]
    guesses, scatter = _guesses(layout, fit, torch.cat([trials, ends[asking]]), lenders)
    # How much of the neighbours' scatter a guess errs by: little if they are noisy or the flow is smooth.
    tried, spread, doubt = guesses[: len(trials)], scatter[: len(trials)], fit.variances[trials, 1:]
    total = ((tried - fit.means[trials, 1:]).square() / spread).transpose(0, 1).flatten(1).nanmedian(1).values
    share = total / _MEDIAN_SQUARE - (doubt / spread).transpose(0, 1).flatten(1).nanmedian(1).values
    trust = 1 / (_TAILS * share.clamp_min(1 / _LENDERS)[:, None] * scatter[len(trials) :])
    trust[:, 0] *= short[ends[asking], None]
    better = trust > 0
    hints, usual = problem.hints.flatten(0, 1).clone(), problem.trust.flatten(0, 1).clone()
    hints[asking], usual[asking] = guesses[len(trials) :].where(better, 0), trust.where(better, usual[asking])
    return problem._replace(hints=hints.view_as(problem.hints), trust=usual.view_as(problem.trust))


def _guesses(layout: Layout, fit: Fit, rows: Tensor, lenders: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance (M, 2, 3) of velocity and acceleration among the `lenders` near `rows` (M,); NaN if few."""
    frames, places = layout.frames.index_select(0, lenders), fit.means[:, 0]
    points = places.index_select(0, lenders)
    spacing = typical_spacing(points[frames == frames[len(frames) // 2]]) or typical_spacing(points) or 1.0
    # Frames are laid side by side along x, so that one search serves all.
    apart, queries = float(places[:, 0].max() - places[:, 0].min()) + _REACH * spacing, places[rows]
    points[:, 0] += apart * (frames - frames[0])
    queries[:, 0] += apart * (layout.frames[rows] - frames[0])
    index, distances = nearest(queries, points, _LENDERS + 1, _REACH * spacing)
    index = lenders[index]
    weights = (index != rows[:, None]) / ((distances / spacing) ** 2 + 0.25) ** 2
    weights = (weights / weights.sum(1, keepdim=True)).masked_fill_(distances[:, 3:4].isinf(), torch.nan)[:, None]
    values, doubts = (column[:, 1:].flatten(1)[index] for column in (fit.means, fit.variances))
    mean = weights @ values
    scatter = (weights @ (values - mean).square() / (1 - weights @ weights.mT)).view(-1, 2, 3)
    return mean.view(-1, 2, 3), scatter.mean(2, keepdim=True) + (weights @ doubts).view(-1, 2, 3)
