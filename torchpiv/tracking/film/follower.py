"""From one frame to the next: predict the tracks, refine them against the images, and link what is found."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpiv.core import Pairs, Tracks
from torchpiv.core.events import ignore
from torchpiv.flow.field.prior import Prior
from torchpiv.flow.pairing.matching import MIN_PAIRS, predict
from torchpiv.reconstruction import Reconstruction
from torchpiv.reconstruction.cloud import Cloud
from torchpiv.tracking.film.linking import link, link_by_neighbours
from torchpiv.tracking.film.sightings import CERTAIN, CREDIBLE, Sightings, gathered
from torchpiv.tracking.protocols import Pairing, Revisable
from torchpiv.tracking.smoothing.layout import Layout
from torchpiv.tracking.smoothing.motion import Motion
from torchpiv.tracking.smoothing.splines import fit_splines

MEMORY = 4  # frames that a prediction is made from
_HIDDEN = 2  # frames in a row that a track may go unseen
_ESTABLISHED = 3  # sightings from which a track is predicted without its neighbours, and may be hidden
_AGILE = 4.0  # times the typical track's variances: a prediction must also serve the lively ones
_BLURRED = 0.1  # voxels of doubt in any prediction, as overlapping blobs misplace a particle however clean the images
_EXPLAINED = 0.01  # an unexplained share, and one of chance matches, that leave no doubt of a frame's particles
_LOST = 0.5  # the share of the last frame's links below which the frames are paired afresh
_CHANGED = 1.3  # the factor on the number of links that calls for a new prior
_RENEWED = 16  # frames after which one is due anyway


@dataclass(frozen=True, eq=False)
class Front:
    """The N tracks that are being followed, as they stand after one frame.

    Attributes:
        numbers: (N,).
        cloud: Each one's particle when it was last seen, with its brightness and looks.
        missed: (N,) frames since then.
        optics: What the frame's loop saved.
        motion: None before the first links.
        prior: Of the steps between two frames; likewise.
        basis: The number of links that the prior was chosen for.
    """

    numbers: Tensor
    cloud: Cloud
    missed: Tensor
    optics: Mapping[str, Tensor]
    motion: Motion | None = None
    prior: Prior | None = None
    basis: int = 0

    def seen(self) -> Front:
        """Without the tracks that are hidden."""
        seen = self.missed == 0
        return replace(self, numbers=self.numbers[seen], cloud=self.cloud[seen], missed=self.missed[seen])


class Follower:
    """Takes a `Front` through frames, forwards or backwards. `count` is the next free track number."""

    def __init__(self, pairing: Pairing, count: int) -> None:
        self.pairing, self.count = pairing, count

    def begin(self, loop: Revisable) -> tuple[Front, Sightings, Reconstruction]:
        """A first frame, in which every particle starts a track."""
        loop.settle()
        return self._restarted(loop)

    def advance(
        self, front: Front, past: list[Sightings], loop: Revisable, frame: int
    ) -> tuple[Front, Sightings, Reconstruction]:
        """The frame after the `past` ones, of which there is at least one. After a cut, the front has no prior."""
        partners, before, ages = torch.full_like(front.numbers, -1), 0, torch.ones_like(front.numbers)
        seen = front.missed == 0
        if front.prior is not None and front.motion is not None:
            pairs = past[-2].pairs(past[-1])
            expected, variances, ages, motion = _forecast(front, front.motion, front.prior, past[-MEMORY:], pairs)
            front, before = replace(front, motion=motion), len(pairs)
            loop.carry(front.cloud, expected - front.cloud.positions, (ages < 2) | ~seen, front.optics)
        loop.settle()
        origins, found = front.cloud.positions, loop.particles.positions
        if before and front.prior is not None:
            partners = link_by_neighbours(
                link(expected, variances + (_BLURRED * loop.rig.voxel) ** 2, found), origins, seen, found, front.prior
            )
        if (partners >= 0).sum() < max(_LOST * before, MIN_PAIRS):
            matcher, index = self.pairing.matcher(None, ignore), seen.nonzero()[:, 0]
            pairs = matcher.match(origins[index], found)
            if matcher.prior is None:
                return self._restarted(loop)
            partners = torch.full_like(partners, -1).scatter(0, index[pairs.first], pairs.second)
            front = replace(front, prior=matcher.prior, basis=0)
        linked = (seen & (partners >= 0)).nonzero()[:, 0]
        if len(linked) >= MIN_PAIRS and (len(linked) > _CHANGED * front.basis or frame % _RENEWED == 0):
            front = self._renewed(front, Pairs.between(origins, found, linked, partners[linked]))
        return self._moved(front, partners, ages, loop)

    def _renewed(self, front: Front, pairs: Pairs) -> Front:
        """With the prior of these `pairs`; and until the tracks have taught one, the motion that it implies."""
        prior = front.prior
        if front.basis or prior is None:
            prior = self.pairing.matcher(None, ignore).search(pairs.positions, pairs.displacements, 300, 6)
        if front.motion is not None:
            return replace(front, prior=prior, basis=len(pairs))
        x, y, z = (variance / 2 for variance in prior.noise)
        speed = float(pairs.displacements.square().mean())
        # A particle crosses the smallest eddies at about their own speed.
        rate = min(
            sum(variance / length**2 for variance, length in zip(prior.variances, prior.lengths, strict=True)), 1
        )
        acceleration = rate * sum(prior.variances)
        motion = Motion((x, y, z), rate * acceleration, acceleration, speed, falloff=0.0).bounded()
        return replace(front, motion=motion, prior=prior, basis=len(pairs))

    def _restarted(self, loop: Revisable) -> tuple[Front, Sightings, Reconstruction]:
        none = torch.zeros(0, dtype=torch.long, device=loop.particles.positions.device)
        return self._moved(Front(none, loop.particles[:0], none, {}), none, none, loop)

    def _moved(
        self, front: Front, partners: Tensor, ages: Tensor, loop: Revisable
    ) -> tuple[Front, Sightings, Reconstruction]:
        """Give the `loop`'s particles the numbers of their tracks, and keep the tracks that may be hidden."""
        cloud, linked = loop.particles, partners >= 0
        numbers = partners.new_full((len(cloud),), -1).scatter(0, partners[linked], front.numbers[linked])
        new = numbers < 0
        numbers = torch.where(new, self.count + new.cumsum(0) - 1, numbers)
        self.count += int(new.sum())
        vouched, chance = loop.credible()
        measured = loop.measured()
        found = loop.report(vouched, chance, measured)
        vouched = vouched.byte() * (CERTAIN if max(found.unexplained, chance) < _EXPLAINED else CREDIBLE)
        assert measured.sizes is not None
        sightings = Sightings(
            numbers, cloud.positions, measured.intensities * found.exposure.scale, measured.sizes, vouched
        )
        hidden = ~linked & (front.missed < _HIDDEN) & (ages >= _ESTABLISHED)
        missed = torch.nn.functional.pad(front.missed[hidden] + 1, (len(cloud), 0))
        both = cloud.joined(front.cloud[hidden].looking_like(cloud))
        front = replace(front, numbers=torch.cat([numbers, front.numbers[hidden]]), cloud=both, missed=missed)
        return replace(front, optics=loop.save(particles=False)), sightings, found


def _forecast(
    front: Front, motion: Motion, prior: Prior, past: list[Sightings], pairs: Pairs
) -> tuple[Tensor, Tensor, Tensor, Motion]:
    """Where the N tracks will be found next, (N, 3); the variances of that; their sightings (N,); and the motion."""
    numbers, places = front.numbers, front.cloud.positions
    ahead = Tracks(numbers, torch.full_like(numbers, len(past)), places, intensities=0 * front.cloud.intensities)
    layout = Layout.of(Tracks.joined([gathered(dict(enumerate(past))), ahead]))
    rows = layout.rows[len(layout.rows) - len(numbers) :]
    tracks, motion = layout.track[rows], motion.learned(layout, 2)
    ages = layout.sums(layout.intensities > 0)[tracks]
    problem = motion.problem(layout, layout.positions.new_full((len(layout.numbers),), _AGILE))
    young = (ages < _ESTABLISHED).nonzero()[:, 0]
    if len(pairs) >= MIN_PAIRS:  # the step that a neighbour in its place has just taken
        own = torch.full_like(numbers, -1).scatter(0, pairs.second, torch.arange(len(pairs), device=numbers.device))
        steps, covariance = predict(prior, pairs, places[young], -0.5, own[young])
        doubts = covariance.diagonal(dim1=1, dim2=2)
        problem.hints[tracks[young], 0, 0], problem.trust[tracks[young], 0, 0] = steps, 1 / doubts
    fit = fit_splines(problem)
    return fit.means[rows, 0], fit.variances[rows, 0] + 2 * problem.noise, ages, motion
