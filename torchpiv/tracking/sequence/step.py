"""From one frame to the next: predict the tracks, shake them, triangulate new particles, and link."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchpiv.core import Pairs, Particles
from torchpiv.core.events import ignore
from torchpiv.flow.pairing.matching import MIN_PAIRS
from torchpiv.neighbors import nearest
from torchpiv.reconstruction import Reconstruction
from torchpiv.reconstruction.adaptive.state import Snapshot
from torchpiv.tracking.protocols import Pairing, Revisable
from torchpiv.tracking.sequence.detections import CERTAIN, CREDIBLE, Detections
from torchpiv.tracking.sequence.linking import link, link_by_neighbours
from torchpiv.tracking.sequence.prediction import ESTABLISHED, ActiveTracks, MotionPrior, Prediction, implied_motion
from torchpiv.tracking.window import ROUNDS_ALONE

_HIDDEN = 2  # frames in a row that a track may go unseen
_OVERLAP_ERROR = 0.1  # voxels in any prediction, as overlapping images misplace a particle however clean they are
_EXPLAINED = 0.01  # an unexplained share, and a ghost fraction, that leave no doubt of a frame's particles
_CHANGED = 1.3  # the factor on the number of links that calls for a new prior
_RENEWED = 16  # frames after which one is due anyway
_SAME = 2.0  # voxels within which a track and a particle are one: as far as one round of shaking moves it
_FEW_GHOSTS = 0.03  # a solution with more is better replaced by a prediction, which ghosts do not follow
_WORSE = 0.8  # a frame that explains less than this share of what its neighbour did is also solved alone


class Stepper:
    """Takes `ActiveTracks` through frames, forwards or backwards. `count` is the next free track number."""

    def __init__(self, pairing: Pairing, count: int) -> None:
        self.pairing = pairing
        self.motion_prior = pairing.motion_prior or MotionPrior()
        self.count = count

    def __call__(
        self,
        active: ActiveTracks | None,
        past: Sequence[Detections],
        loop: Revisable,
        frame: int,
        earlier: Snapshot | None = None,
    ) -> tuple[ActiveTracks, Detections, Reconstruction]:
        """The `frame` after the `past` ones. Without `active` tracks, or after a cut, each particle starts a track."""
        prediction = None if active is None or active.prior is None else self.motion_prior(active, past)
        _solve(loop, active, prediction, earlier)
        found = loop.particles.positions
        if active is None:
            return self._restarted(loop)
        origins = active.cloud.positions
        seen = active.missed == 0
        partners = torch.full_like(active.numbers, -1)
        may_hide = torch.zeros_like(seen)
        least = MIN_PAIRS
        if prediction is not None and active.prior is not None:
            partners = link(prediction.positions, prediction.variances + (_OVERLAP_ERROR * loop.rig.voxel) ** 2, found)
            partners = link_by_neighbours(partners, origins, seen, found, active.prior)
            may_hide = (active.missed < _HIDDEN) & (prediction.detections >= ESTABLISHED)
            least = max(least, len(past[-2].pairs(past[-1])) // 2)
            active = replace(active, motion=prediction.motion)
        if (partners >= 0).sum() < least:  # the frames are paired afresh
            matcher = self.pairing.matcher(None, ignore)
            pairs = matcher.match(origins[seen], found)
            if matcher.prior is None:
                return self._restarted(loop)
            partners = torch.full_like(partners, -1).scatter(0, seen.nonzero()[pairs.first, 0], pairs.second)
            active = replace(active, prior=matcher.prior, basis=0)
        linked = (seen & (partners >= 0)).nonzero()[:, 0]
        if len(linked) >= MIN_PAIRS and (len(linked) > _CHANGED * active.basis or frame % _RENEWED == 0):
            active = self._renewed(active, Pairs.between(origins, found, linked, partners[linked]))
        return self._moved(active, partners, may_hide, loop)

    def _renewed(self, active: ActiveTracks, pairs: Pairs) -> ActiveTracks:
        """With the prior of these `pairs`; and until the tracks have given one, the motion that it implies."""
        prior = active.prior
        if active.basis or prior is None:
            prior = self.pairing.matcher(None, ignore).search(pairs.positions, pairs.displacements, 300, 6)
        motion = active.motion or implied_motion(prior, pairs.displacements)
        return replace(active, motion=motion, prior=prior, basis=len(pairs))

    def _restarted(self, loop: Revisable) -> tuple[ActiveTracks, Detections, Reconstruction]:
        none = torch.zeros(0, dtype=torch.long, device=loop.particles.positions.device)
        return self._moved(ActiveTracks(none, loop.particles[:0], none, loop.snapshot()), none, none > 0, loop)

    def _moved(
        self, active: ActiveTracks, partners: Tensor, may_hide: Tensor, loop: Revisable
    ) -> tuple[ActiveTracks, Detections, Reconstruction]:
        """Give the `loop`'s particles the numbers of their tracks, and keep unlinked tracks that `may_hide` (N,)."""
        cloud = loop.particles
        linked = partners >= 0
        numbers = partners.new_full((len(cloud),), -1).scatter(0, partners[linked], active.numbers[linked])
        new = numbers < 0
        numbers = torch.where(new, self.count + new.cumsum(0) - 1, numbers)
        self.count += int(new.sum())
        credible, fraction = loop.credible()
        measured = loop.measured()
        found = loop.result(measured[credible], fraction)
        vouched = credible.byte() * (CERTAIN if max(found.unexplained, fraction) < _EXPLAINED else CREDIBLE)
        assert measured.sizes is not None
        intensities = measured.intensities * found.exposure.scale
        hidden = ~linked & may_hide
        active = replace(
            active,
            numbers=torch.cat([numbers, active.numbers[hidden]]),
            cloud=cloud.joined(active.cloud[hidden].shaped_like(cloud)),
            missed=torch.nn.functional.pad(active.missed[hidden] + 1, (len(cloud), 0)),
            snapshot=loop.snapshot(),
        )
        return active, Detections(numbers, cloud.positions, intensities, measured.sizes, vouched), found


def _worth_another_round(loop: Revisable) -> bool:
    """Take a round on a predicted frame, and say whether a further one would help more than the next frame will."""
    before = len(loop.particles)
    if not loop.run(1):
        return False
    # Further rounds remove ghosts unless irregular images let them hide.
    if loop.overcrowded or loop.ghost_fraction * (1 - loop.state.irregularity) > _EXPLAINED:
        return 2 * loop.rounds <= ROUNDS_ALONE
    # Irregular images change from frame to frame, and take a second round to fit.
    return loop.rounds < 1 + round(loop.state.irregularity) or loop.stopping.gained(before, len(loop.particles))


def _lacking(own: Particles, others: Particles, reach: float) -> Tensor:
    """The indices of those of `own` that have none of the `others` within `reach`."""
    return (nearest(own.positions, others.positions, 1)[1][:, 0] > reach).nonzero()[:, 0]


def _solve(
    loop: Revisable, active: ActiveTracks | None, prediction: Prediction | None, earlier: Snapshot | None
) -> None:
    """Reconstruct a frame from a `prediction`. If there is none, or it serves badly, also alone; the better is kept.

    An `earlier` solution that has few ghosts and fits better than the prediction is offered the tracks that it lacks.
    """
    empty = loop.snapshot()
    predicted = None
    if active is not None and prediction is not None:
        guessed = (prediction.detections < 2) | (active.missed > 0)
        if loop.start_from(active.snapshot, active.cloud, prediction.positions - active.cloud.positions, guessed):
            if earlier is not None and earlier.misfit < loop.misfit and earlier.ghost_fraction < _FEW_GHOSTS:
                tracks = loop.particles
                loop.restore(earlier)
                reach = _SAME * loop.rig.voxel
                loop.offer(tracks[_lacking(tracks, loop.particles, reach)], _lacking(loop.particles, tracks, reach))
            while _worth_another_round(loop):
                pass
            if 1 - loop.misfit >= _WORSE * (1 - active.snapshot.misfit):
                return
            predicted = loop.snapshot()
        loop.restore(empty)
    while loop.run(1) and not (loop.overcrowded and loop.rounds >= ROUNDS_ALONE):
        pass
    if predicted is not None and predicted.misfit < loop.misfit:
        loop.restore(predicted)
