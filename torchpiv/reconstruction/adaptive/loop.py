"""The default reconstruction: rounds of proposal and refinement."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor, nn

from torchpiv.cameras import Rig
from torchpiv.core import Particles
from torchpiv.core.events import Callback
from torchpiv.errors import InputError, require_count, require_positive
from torchpiv.imaging.blobs import LensBlobs
from torchpiv.imaging.exposure import Exposure
from torchpiv.neighbors.cells import spatial_order
from torchpiv.reconstruction.adaptive.carrying import EXPLAINED, PLACED, PLACING, Carried, carried_over, enough, ground
from torchpiv.reconstruction.adaptive.checkpoint import Checkpoint
from torchpiv.reconstruction.adaptive.decoys import Verdict, decoy_shifts
from torchpiv.reconstruction.adaptive.optics import refit_blobs, refit_surroundings
from torchpiv.reconstruction.adaptive.proposer import Leftovers, Proposer
from torchpiv.reconstruction.adaptive.refinement import LooksPrior, refine
from torchpiv.reconstruction.adaptive.region import Region
from torchpiv.reconstruction.adaptive.state import State
from torchpiv.reconstruction.adaptive.stopping import Stopping
from torchpiv.reconstruction.adaptive.thresholds import Thresholds, lowered
from torchpiv.reconstruction.adaptive.twins import merged, streak_length
from torchpiv.reconstruction.adaptive.variety import estimate_variety, expected_looks
from torchpiv.reconstruction.adaptive.vetting import HARMLESS, chance_of, patches, poorly_placed, vet
from torchpiv.reconstruction.adaptive.views import consult_views, spots_width, supported
from torchpiv.reconstruction.adaptive.whitening import Whitening
from torchpiv.reconstruction.cloud import LOOKS, Cloud
from torchpiv.reconstruction.loop import Loop, Reconstruction
from torchpiv.reconstruction.method import ReconstructionMethod

_DOUBT = 0.5  # the share of its intensity that a particle without a partner restarts from
_FORESEEN = 0.5  # a prediction that leaves more than this share of the explicable light unexplained is dropped
_SWAMPED = 0.25  # a share of chance matches that the rounds do not recover from
_FEW = 0.05  # a share of chance matches that does not hold the rounds back
# The shares of ghosts at which candidates are no longer worth keeping: for another round, and in the result.
_WORST_IN_ROUNDS, _WORST_IN_RESULT = 0.6, 0.2
_MOSTLY_FOUND = 0.5  # the level from which missing particles no longer pass for background
_SETTLING = 8  # rounds, after which skirts and background hardly change
_REFITS_EARLY, _REFITS_LATE, _REFITS_ALIKE = 2, 4, 3  # rounds between their refits, each several passes over the images


@dataclass(frozen=True)
class AdaptiveSettings(ReconstructionMethod):
    """The default reconstruction, which takes its thresholds from the residual images.

    Attributes:
        rounds: The most rounds of proposal and refinement; it stops sooner when it converges or stalls.
        steps: iPALM steps in each round.
        tolerance: The largest reprojection error of a candidate, in pixels.
        min_intensity: Drop particles dimmer than this share of a typical one. By default the cut
            follows the noise, the residual and the intensities found.
        self_calibrate: Correct the cameras if the images call for it.
    """

    rounds: int = 80
    steps: int = 9
    tolerance: float = 1.2
    min_intensity: float | None = None
    self_calibrate: bool = True

    def __post_init__(self) -> None:
        require_count(rounds=self.rounds, steps=self.steps)
        require_positive(tolerance=self.tolerance, min_intensity=self.min_intensity)
        if not isinstance(self.self_calibrate, bool):
            raise InputError(f"self_calibrate must be true or false, not {self.self_calibrate!r}")

    @property
    def revisable(self) -> bool:
        """Its loops can start from another frame's particles."""
        return True

    def start(self, rig: Rig, exposure: Exposure, blobs: nn.Module | None, callback: Callback) -> "AdaptiveLoop":
        """See `ReconstructionMethod`."""
        return AdaptiveLoop(rig, exposure, self, blobs, callback)


class AdaptiveLoop(Loop):
    """One frame's rounds. `decoys` go through every one with the `particles`, and show how many of those are chance."""

    particles: Cloud

    def __init__(
        self, rig: Rig, exposure: Exposure, settings: AdaptiveSettings, blobs: nn.Module | None, callback: Callback
    ) -> None:
        self.settings, self.state, self.stopping, self.region = settings, State(), Stopping(), Region(rig)
        self.decoys = Cloud(rig.probes[:0], exposure.noise[:0])
        model = LensBlobs(exposure.widths, rig.volume) if blobs is None else blobs
        super().__init__(rig, exposure, model, callback, exposure.clipped)
        self.lens = cast(LensBlobs, self.energy.blobs) if blobs is None else None  # a user's model is left as it is
        self.energy.decoy_shifts = decoy_shifts(rig, self.width)
        self.proposer = Proposer(exposure, rig, settings.tolerance)
        self.frame = torch.linalg.cholesky(rig.metric / len(rig))  # from positions to lengths in pixels
        self.carried: Carried | None = None
        self._hold(self.decoys)

    @property
    def drawn(self) -> Cloud:
        """The particles and the decoys."""
        return self.particles.joined(self.decoys) if len(self.decoys) else self.particles

    @property
    def thresholds(self) -> Thresholds:
        """Those of the next round."""
        return Thresholds.of(self.unexplained, self.state.ceiling, self.width)

    @property
    def varied(self) -> bool:
        """Whether particles have looks of their own."""
        return self.decoys.looks is not None

    @property
    def converged(self) -> bool:
        """See `Stopping`."""
        return self.stopping.converged

    @property
    def exhausted(self) -> bool:
        """Whether the allowed rounds are used up."""
        return self.rounds >= self.settings.rounds

    @property
    def chance(self) -> float:
        """The share of the particles that the decoys say are ghosts."""
        return chance_of(torch.cat([self.particles.decoy, self.decoys.decoy]), self.state.stride)

    @property
    def overcrowded(self) -> bool:
        """Also where a film's tracks are still being built up, although few ghosts are left among them."""
        if self.carried and self.chance <= HARMLESS:
            return False  # a film's lower level also makes candidates of a poor blob model's misfit
        building = self.carried is not None and self.carried.building(self.rounds, self.proposed, len(self.particles))
        return self._swamped or (building and self.exposure.crowded and not self.varied)

    @property
    def _swamped(self) -> bool:
        """Where light is left that no particle explains, peaks always meet; only the decoys tell if that matters."""
        if self.carried and not self.varied and self.exposure.crowded and self.chance > _FEW:
            return True  # at a film's lower level, ghosts explain the light of what is missing
        return super().overcrowded and (not self.varied or self.chance > _SWAMPED or not len(self.particles))

    def measure(self) -> None:
        super().measure()
        self.width = float(self.energy.mean_widths(self.particles.positions).mean())
        ragged = self.state.variety.shape * self.varied
        self.whitening = Whitening(self.exposure, self.residuals, self.correlation, self.width, ragged)
        self.energy.sharpen = self.whitening.sharpen

    def finish(self) -> Reconstruction:
        """Run to the end."""
        self.run()
        return self.report(*self.credible())

    def run(self, rounds: int | None = None) -> None:
        """Take up to `rounds` rounds; by default all that are worth taking."""
        for _ in range(self.settings.rounds if rounds is None else rounds):
            if self.converged or self.stopping.stalled or self.exhausted:
                break
            self.absorb(self.propose())

    def settle(self) -> None:
        """Take the rounds that are worth taking in a film, where the next frame helps more than many further ones."""
        while not (self.converged or self.stopping.stalled or self.exhausted):
            before = len(self.particles)
            self.run(1)
            if enough(self.carried is not None, self._swamped, self.rounds, before, len(self.particles)):
                break

    def propose(self) -> Cloud:
        """New candidates, and new decoys, from the peaks of the residuals."""
        left = Leftovers(self.energy, self.drawn, self.residuals, self.thresholds)
        return self.proposer(left, self.state, self.rounds, self.region.box)

    def absorb(self, new: Cloud, placing: bool = False) -> None:
        """One round: add `new` particles, refine all, and keep those that the images support.

        `placing` only moves them onto their blobs, for a further round to do the rest.
        """
        thresholds, self.proposed = self.thresholds, int((~new.decoy).sum())
        cloud, prior = self._with(new)
        sparsity = thresholds.sparsity(self.exposure.crowded * self.state.misshapen)
        cloud = refine(self.energy, cloud, math.ceil(self.settings.steps * PLACING**placing), sparsity, prior)
        cloud = cloud[self.region.box.grown(self.rig.voxel).contains(cloud.positions)]
        cloud = cloud if placing else self._merged(cloud[cloud.intensities > thresholds.starved])
        cloud = cloud[cloud.intensities > self._cut]
        if len(cloud) and not placing:
            cloud = self._learn(cloud)
        self._hold(cloud)
        grown = self.region.follow(self.particles.positions) if self.rounds or self.carried else False
        if len(cloud) and self._surroundings_due(thresholds.level):
            # Around tracks that were only just placed, the misfit of crowded blobs would pass for skirts.
            settled = not self.carried or (self.varied and not self._proven)
            self._refit_surroundings(cloud, self.unexplained > EXPLAINED and settled)
        self._conclude(thresholds.level, grown)

    def consider(self, offered: Cloud, doubted: Tensor) -> None:
        """One round in which `offered` particles compete on equal terms with those indexed by `doubted`."""
        intensities = self.particles.intensities.clone()
        intensities[doubted] *= _DOUBT
        self.particles = self.particles.changed(intensities=intensities)
        self.absorb(self._with_decoys(offered.changed(intensities=offered.intensities * _DOUBT)))
        self.stopping.converged = False  # only a search of the residuals can tell

    def credible(self) -> Verdict:
        """Which of the `particles` to report: not those that are like decoys, nor faint patches on brighter blobs."""
        cloud, stride = self.drawn, self.state.stride
        keep = cloud.intensities > 0 if self.settings.min_intensity else ~patches(cloud, self.energy)
        if (chance := chance_of(cloud.decoy[keep], stride)) > HARMLESS:
            views = consult_views(self.energy, cloud, slants=False)
            murk = self.whitening.murk(views.spots.pixels)
            keep, chance = vet(cloud, views, murk, self.frame, keep, stride, _WORST_IN_RESULT)
        return Verdict(keep[: len(self.particles)], chance)

    def loose(self) -> Tensor:
        """Which `particles` (N,) are poorly placed."""
        return poorly_placed(self.particles, self.rig, self.width)

    def report(self, keep: Tensor, chance: float, measured: Particles | None = None) -> Reconstruction:
        """The result with the particles `keep` (N,), of which a share is `chance`. They may be `measured` already."""
        return self.result((self.measured() if measured is None else measured)[keep], chance)

    def measured(self) -> Particles:
        """The `particles` with their sizes, and with the heights of their own blobs."""
        cloud = self.particles
        sizes = spots_width(self.energy.spots(cloud)).log().mean(0).exp()
        return Particles(cloud.positions, cloud.intensities / cloud.swelling, sizes)

    def save(self, particles: bool = True) -> dict[str, Tensor]:
        """A `Checkpoint` as tensors, for `restore` and `follow`; or without the `particles`, for `carry`."""
        found = self.drawn if particles else self.decoys, self.energy.blobs.state_dict(), self.region.margins
        saved = Checkpoint(*found, self.rounds, self.proposed, self.state, self.stopping).tensors()
        return saved if particles else saved | {"ground": ground(self.exposure.images, self.energy.images)}

    def restore(self, saved: Mapping[str, Tensor]) -> None:
        """Go on from what an earlier loop on the same images `saved`."""
        point = Checkpoint.of(saved)
        self._adopt(point.cloud, point, point.state, point.stopping)
        self.rounds, self.proposed = point.rounds, point.proposed
        if self.varied or not self.converged:  # further rounds need the images as the last one left them
            self._refit_surroundings(self.drawn, False)
        self.measure()

    def follow(self, predicted: Cloud, saved: Mapping[str, Tensor]) -> None:
        """Start from `predicted` particles and the optics that another frame `saved`, if they fit the images."""
        other = Checkpoint.of(saved)
        self._foresee(predicted, predicted, other, other.state.inherited())

    def carry(self, tracks: Cloud, steps: Tensor, guessed: Tensor, saved: Mapping[str, Tensor]) -> None:
        """Like `follow`, for `tracks` that take `steps` (N, 3), of which only those `guessed` (N,) are in doubt."""
        other = Checkpoint.of(saved)
        self.carried, (cloud, state) = Carried(other.stopping.left), carried_over(other, tracks, steps, self.width)
        if saved["ground"].any():
            self.energy.images = self.exposure.images - saved["ground"][:, None, None]
        lit = Region(self.rig, other.margins).box.grown(self.rig.voxel).contains(cloud.positions)
        self._foresee(cloud[lit], cloud[: len(tracks)][guessed & lit[: len(tracks)]], other, state)

    def _foresee(self, cloud: Cloud, guesses: Cloud, other: Checkpoint, state: State) -> None:
        own = Checkpoint.of(self.save())
        self._adopt(cloud, other, state, Stopping())
        refit_surroundings(self.energy, cloud, False, False)
        self.measure()
        if self.unexplained - other.stopping.left < _FORESEEN * (1 - other.stopping.left):
            decoys = self._with_decoys(guesses)[len(guesses) :]
            if self._proven and not self.varied and self.unexplained < PLACED:
                self.decoys = self.decoys.joined(decoys)
                return
            self.absorb(decoys, self._proven)
            self.stopping.converged = False  # only a search of the residuals can tell
        else:
            self._adopt(own.cloud, own, own.state, own.stopping)
            self.energy.held_skirts = self.carried = None
            self.energy.images = self.exposure.images
            self.measure()

    def _adopt(self, cloud: Cloud, optics: Checkpoint, state: State, stopping: Stopping) -> None:
        self.energy.blobs.load_state_dict(optics.blobs)
        self.region.margins, self.state, self.stopping = optics.margins, state, stopping
        self._hold(cloud)

    def _hold(self, cloud: Cloud) -> None:
        self.particles, self.decoys = cloud[~cloud.decoy], cloud[cloud.decoy]

    @property
    def _cut(self) -> float:
        return self.settings.min_intensity or self.thresholds.cut(self.exposure)

    @property
    def _proven(self) -> bool:
        return self.carried is not None and self.carried.proven

    @property
    def _stuck(self) -> bool:
        """Whether rounds explain little more although ghosts are few: what is left is then not for want of time."""
        return self.stopping.slowing and self.chance < _FEW

    def _with_decoys(self, guesses: Cloud) -> Cloud:
        """A wrong guess may also find light by chance. Decoys stand in for half of the `guesses` being wrong."""
        some = guesses[:: 2 * max(self.state.stride, 1)]
        return guesses.joined(some.changed(decoy=~some.decoy))

    def _with(self, new: Cloud) -> tuple[Cloud, LooksPrior | None]:
        """The particles and decoys with the `new` ones, in an order that is quick to draw, and their looks' prior."""
        old = self.drawn
        if old.looks is None:
            cloud = old.joined(new)
            return cloud[spatial_order(cloud.positions)], None
        expected = expected_looks(old, torch.cat([old.positions, new.positions]))
        cloud = old.joined(new if new.looks is not None else new.changed(looks=expected[len(old) :]))
        order = spatial_order(cloud.positions)
        murk = self.whitening.murk(self.energy.spots(cloud[order]).pixels)
        return cloud[order], LooksPrior(self.state.variety, expected[order], murk)

    def _merged(self, cloud: Cloud) -> Cloud:
        state = self.state
        # A carried frame's newcomers are poorly placed at any level, and a twin that stays would be carried on.
        reach = self.thresholds._replace(level=1.0 if self.carried else self.thresholds.level).twins(state.misshapen)
        if self.varied:  # once streaks are merged they no longer show, so their length is remembered
            found = streak_length(cloud[~cloud.decoy], self.frame, self.width)
            state.streak = max(state.streak, found * (found > reach))
        return merged(cloud, reach, state.streak, self.energy, self.frame)

    def _learn(self, cloud: Cloud) -> Cloud:
        """Refit the blob model and the priors to the `cloud`, and return those of it that the views support."""
        state, mature = self.state, self.state.mature(self.rounds)
        if self._proven and not self.varied:
            return cloud[supported(cloud, consult_views(self.energy, cloud, slants=False), state.spare)]
        views = consult_views(self.energy, cloud, slants=mature and self.lens is not None)
        murk = self.whitening.murk(views.spots.pixels)
        keep = supported(cloud, views, state.spare, state.variety.gain * self.varied)
        if self.varied:
            keep = vet(cloud, views, murk, self.frame, keep, state.stride, _WORST_IN_ROUNDS).keep
        if mature:
            state.variety = estimate_variety(cloud, views, murk) or state.variety
            state.fitted = self.varied
        if (mature or not self.exposure.crowded) and self.lens is not None:
            cloud = refit_blobs(self.lens, cloud, views, self.exposure.settings.blob_width is None)
        if cloud.looks is None and state.variety.notable(self._unsettled(cloud.decoy[keep])):
            cloud = cloud.changed(looks=cloud.intensities.new_zeros(len(cloud), LOOKS, len(self.rig)))
        return cloud[keep]

    def _unsettled(self, decoy: Tensor) -> float:
        """The share of ghosts, or what makes particles seem to differ as much."""
        missing = self.carried.unsettled(self.rounds, self.proposed / max(len(decoy), 1)) if self.carried else 0.0
        return max(chance_of(decoy, self.state.stride), missing)

    def _surroundings_due(self, level: float) -> bool:
        if self.varied:
            return self.rounds % (_REFITS_EARLY if self.rounds < _SETTLING else _REFITS_LATE) == 0
        if self.carried and self.rounds < 2:  # there may be no third round
            due = level < _MOSTLY_FOUND and not self.rounds
            return due and self.carried.needs_ground(self.residuals, self.exposure.noise)
        return (level < _MOSTLY_FOUND or self._stuck) and self.rounds % _REFITS_ALIKE == 1

    def _refit_surroundings(self, cloud: Cloud, skirts: bool) -> None:
        given = self.exposure.settings
        skirts = skirts and self.lens is not None and given.blob_width is None
        refit_surroundings(self.energy, cloud, given.background is None, skirts)

    def _conclude(self, level: float, grown: bool) -> None:
        """Report the round that ran at `level`, lower the next one's if it found little, and see if it was the last."""
        variety = {f"{name}_variety": value for name, value in self.state.variety._asdict().items()}
        self.end_round(None, level=level, sharpen=self.energy.sharpen, chance=self.chance, **variety)
        self.stopping.note(self.unexplained, len(self.particles))
        if (self.varied or self._stuck) and self.stopping.fruitless:
            last = min(level, self.thresholds.level)
            lower = lowered(last, self.particles.intensities, self._cut, self.unexplained, self.varied)
            if lower is not None:
                self.state.ceiling = lower
                self.stopping.restart()
        self.stopping.judge(max(level, self.thresholds.level), self.proposed, grown)
