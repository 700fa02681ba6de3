"""Where the tracks will be in the next frame."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.core import Tracks
from torchpiv.core.parts import Part
from torchpiv.flow.field.prior import Prior
from torchpiv.flow.pairing.matching import MIN_PAIRS, predict
from torchpiv.reconstruction.adaptive.state import Snapshot
from torchpiv.reconstruction.cloud import Cloud
from torchpiv.tracking.sequence.detections import Detections, gathered
from torchpiv.tracking.smoothing.layout import Layout
from torchpiv.tracking.smoothing.motion import Motion
from torchpiv.tracking.smoothing.splines import fit_splines

ESTABLISHED = 3  # detections that give an acceleration, so that a track is predicted without its neighbours


@dataclass(frozen=True, eq=False)
class ActiveTracks:
    """The N tracks that are being followed, as they stand after one frame.

    Attributes:
        numbers: (N,).
        cloud: Each one's particle when it was last seen, with its brightness and shapes.
        missed: (N,) frames since then.
        snapshot: Of that frame.
        motion: Of single tracks; None before the first links.
        prior: Of the steps between two frames; likewise.
        basis: The number of links that the prior was chosen for.
    """

    numbers: Tensor
    cloud: Cloud
    missed: Tensor
    snapshot: Snapshot
    motion: Motion | None = None
    prior: Prior | None = None
    basis: int = 0

    def seen(self) -> ActiveTracks:
        """Without the tracks that are hidden."""
        seen = self.missed == 0
        return replace(self, numbers=self.numbers[seen], cloud=self.cloud[seen], missed=self.missed[seen])


class Prediction(NamedTuple):
    """For N tracks: `positions` (N, 3), their `variances`, the `detections` (N,) they rest on, and the `motion`."""

    positions: Tensor
    variances: Tensor
    detections: Tensor
    motion: Motion


@dataclass(eq=False)
class MotionPrior(Part):
    """Extends each track's smoothing spline by one frame. A young track takes its velocity from its neighbours.

    Attributes:
        memory: The frames that a prediction is made from.
        agility: Times the typical track's variances, as a prediction must also serve the most accelerated ones.
    """

    memory: int = 4
    agility: float = 4.0

    def forward(self, active: ActiveTracks, past: Sequence[Detections]) -> Prediction:
        """For `active` tracks that have a motion and a prior, from two or more `past` frames."""
        assert active.motion is not None and active.prior is not None
        past = past[-max(self.memory, 2) :]
        numbers = active.numbers
        places = active.cloud.positions
        ahead = Tracks(numbers, torch.full_like(numbers, len(past)), places, intensities=0 * active.cloud.intensities)
        layout = Layout.of(Tracks.joined([gathered(dict(enumerate(past))), ahead]))
        rows = layout.rows[len(layout.rows) - len(numbers) :]
        tracks = layout.track[rows]
        motion = active.motion.learned(layout, 2)
        counts = layout.sums(layout.intensities > 0)[tracks]
        problem = motion.problem(layout, layout.positions.new_full((len(layout.numbers),), self.agility))
        if len(pairs := past[-2].pairs(past[-1])) >= MIN_PAIRS:  # the step that a neighbour in its place has just taken
            young = (counts < ESTABLISHED).nonzero()[:, 0]
            own = torch.full_like(numbers, -1).scatter(0, pairs.second, torch.arange(len(pairs), device=numbers.device))
            steps, covariance = predict(active.prior, pairs, places[young], -0.5, own[young])
            problem.hints[tracks[young], 0, 0] = steps
            problem.trust[tracks[young], 0, 0] = 1 / covariance.diagonal(dim1=1, dim2=2)
        fit = fit_splines(problem)
        return Prediction(fit.means[rows, 0], fit.variances[rows, 0] + 2 * problem.noise, counts, motion)


def implied_motion(prior: Prior, steps: Tensor) -> Motion:
    """That of particles which take `steps` (N, 3) and cross the smallest eddies of a `prior` at those eddies' speed."""
    x, y, z = (variance / 2 for variance in prior.noise)
    rate = min(sum(variance / length**2 for variance, length in zip(prior.variances, prior.lengths, strict=True)), 1)
    acceleration = rate * sum(prior.variances)
    return Motion((x, y, z), rate * acceleration, acceleration, float(steps.square().mean()), falloff=0.0).bounded()
