"""The default reconstruction: iterative particle reconstruction that sets its own thresholds."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from torchpiv.cameras import Rig
from torchpiv.core import Particles
from torchpiv.core.events import Callback
from torchpiv.imaging.blobs import LensBlobs
from torchpiv.imaging.exposure import Exposure
from torchpiv.imaging.tiles import look_up, tile_means
from torchpiv.neighbors.cells import spatial_order
from torchpiv.reconstruction.adaptive.decoys import Verdict, credibility, decoy_shifts, traits, verdict
from torchpiv.reconstruction.adaptive.optics import refit_blobs, refit_surroundings
from torchpiv.reconstruction.adaptive.progress import Progress
from torchpiv.reconstruction.adaptive.proposer import Leftovers, Proposer
from torchpiv.reconstruction.adaptive.refinement import LooksPrior, Sparsity, refine
from torchpiv.reconstruction.adaptive.region import Region
from torchpiv.reconstruction.adaptive.twins import merge_twins, spread_over, twin_distance
from torchpiv.reconstruction.adaptive.variety import estimate_variety, expected_looks
from torchpiv.reconstruction.adaptive.views import Views, consult_views, spots_width, supported
from torchpiv.reconstruction.cloud import LOOKS, RIGHT, Cloud
from torchpiv.reconstruction.loop import Loop, Reconstruction
from torchpiv.reconstruction.settings import AdaptiveSettings

# Thresholds, as shares of the current level.
_CUT, _SPARSITY, _KNEE = 0.2, 0.12, 0.4
_RIVALRY = 2.0  # the factor on the sparsity where blobs overlap and have looks of their own for ghosts to hide in
_LOWEST_LEVEL = 0.1
_DOUBT = 0.5  # the share of its intensity that a particle without a partner restarts from
_FORESEEN = 0.5  # a prediction that leaves more than this share of the explicable light unexplained is dropped
_OVERLAPPING = 0.03  # the share of lit pixels from which blobs often overlap
_SMOOTH = 0.06  # a variety of shapes beyond which blobs count as ragged
_CORRELATED = 3.0  # the most that correlation adds to the residuals' variance, as a multiple of it
_LONGEST = 6  # blob widths between the parts of a streak
_LOOSE = 3.0  # times the usual disagreement of a particle's views
_MURK_TILE = 16  # blob widths
_SWAMPED = 0.25  # a share of chance matches that the rounds do not recover from
_FEW = 0.05  # a share of chance matches that does not hold the rounds back
_HARMLESS = 0.01  # a share of chance matches that is not worth sorting out
# The shares of ghosts at which candidates are no longer worth keeping: for another round, and in the result.
_WORST_IN_ROUNDS, _WORST_IN_RESULT = 0.6, 0.2


class AdaptiveLoop(Loop):
    """Rounds of proposal and refinement whose thresholds follow `level`.

    The level is 1, a typical particle, while much of the images is unexplained, so that only strong
    evidence counts and ghosts starve. It falls with the residual, and dim particles are then admitted.
    `decoys` go through every round with the `particles`, and show how many of those are chance.
    """

    particles: Cloud

    def __init__(
        self,
        rig: Rig,
        exposure: Exposure,
        settings: AdaptiveSettings,
        blobs: nn.Module | None,
        callback: Callback,
    ) -> None:
        self.settings, self.progress, self.region = settings, Progress(), Region(rig)
        self.decoys = Cloud(rig.probes[:0], exposure.noise[:0])
        self.learning = blobs is None
        blobs = LensBlobs(exposure.widths, rig.volume) if blobs is None else blobs
        super().__init__(rig, exposure, blobs, callback, exposure.clipped)
        self.energy.decoy_shifts = decoy_shifts(rig, self.width)
        self.proposer = Proposer(exposure, rig, settings.tolerance)
        self.frame = torch.linalg.cholesky(rig.metric / len(rig))  # from positions to lengths in pixels
        self._hold(self.decoys)

    @property
    def drawn(self) -> Cloud:
        """The particles and the decoys."""
        return self.particles.joined(self.decoys) if len(self.decoys) else self.particles

    def _hold(self, cloud: Cloud) -> None:
        self.particles, self.decoys = cloud[~cloud.decoy], cloud[cloud.decoy]

    def measure(self) -> None:
        super().measure()
        self.width = float(self.energy.mean_widths(self.particles.positions).mean())
        # This filter whitens a first-order autoregression; it fades once only noise is left.
        rho = min(max(self.correlation, 0.0), 0.95)
        # It separates overlapping blobs at the price of trusting their fine detail, which ragged ones do not earn.
        trust = min(1.0, self.exposure.coverage / _OVERLAPPING)
        trust *= (_SMOOTH / max(self.progress.variety.shape, _SMOOTH)) ** 2 if self.varied else 1
        self.energy.sharpen = min(rho / (1 - rho) ** 2, 6 * self.width**2) * trust
        # Whitening raises the variance of such residuals, and what correlation it leaves misleads a blob as much.
        whitened = (1 + 2 * self.energy.sharpen * (1 - rho)) ** 2
        whitened *= 1 + (1 - trust) * min(2 * rho / (1 - rho), _CORRELATED)
        side = round(_MURK_TILE * max(self.width, 1))
        self._murk = whitened * torch.stack([tile_means(image.square(), side) for image in self.residuals])

    def murk(self, pixels: Tensor) -> Tensor:
        """The variance (K, N) of the whitened residuals around `pixels` (K, N, 2)."""
        least = self.exposure.noise[:, None] ** 2 + 1e-6
        return look_up(self._murk, self.residuals.shape, pixels).maximum(least)

    @property
    def level(self) -> float:
        """The intensity that all thresholds are shares of."""
        return max(_LOWEST_LEVEL, min(self.progress.ceiling, 5 * math.sqrt(self.unexplained)))

    @property
    def varied(self) -> bool:
        """Whether particles have looks of their own."""
        return self.decoys.looks is not None

    @property
    def converged(self) -> bool:
        """Whether the images are explained, and a search of the residuals has found next to nothing."""
        return self.progress.converged

    @property
    def exhausted(self) -> bool:
        """Whether the allowed rounds are used up."""
        return self.rounds >= self.settings.rounds

    def run(self, rounds: int) -> None:
        """Take up to `rounds` rounds."""
        for _ in range(rounds):
            if self.converged or self.progress.stalled or self.exhausted:
                break
            self.absorb(self.propose())

    def state(self) -> dict[str, Tensor]:
        """All that the rounds so far have found, for `restore` and `follow`."""
        cloud, margins = self.drawn, self.region.margins
        state = {"positions": cloud.positions, "intensities": cloud.intensities, "decoy": cloud.decoy}
        state |= {} if cloud.looks is None else {"looks": cloud.looks}
        state |= {"margins": margins, "rounds": margins.new_tensor([self.rounds, self.proposed])}
        state |= {f"progress.{name}": margins.new_tensor(value) for name, value in vars(self.progress).items()}
        return state | {f"blobs.{name}": value for name, value in self.energy.blobs.state_dict().items()}

    def _adopt(self, cloud: Cloud, state: Mapping[str, Tensor]) -> None:
        self.energy.blobs.load_state_dict(_part(state, "blobs."))
        self.region.margins, self.progress = state["margins"], Progress.of(_part(state, "progress."))
        self._hold(cloud)

    def restore(self, state: Mapping[str, Tensor]) -> None:
        """Go on from the `state` of an earlier loop on the same images."""
        self._adopt(Cloud(state["positions"], state["intensities"], state["decoy"], state.get("looks")), state)
        self.rounds, self.proposed = state["rounds"].long().tolist()
        if self.varied or not self.converged:  # further rounds need the images as the last one left them
            refit_surroundings(self.energy, self.drawn, self.exposure.settings.background is None, False)
        self.measure()

    def follow(self, predicted: Cloud, state: Mapping[str, Tensor]) -> None:
        """Start from `predicted` particles and the optics of another frame's `state`, if they fit the images."""
        own, none = {name: value.clone() for name, value in self.state().items()}, self.decoys
        self._adopt(predicted, state)
        left, self.progress = self.progress.left, self.progress.inherited()
        refit_surroundings(self.energy, predicted, False, False)
        self.measure()
        if self.unexplained - left < _FORESEEN * (1 - left):
            self.absorb(self._with_decoys(predicted)[len(predicted) :])
            self.progress.converged = False  # only a search of the residuals can tell
        else:
            self._adopt(none, own)
            self.energy.held_skirts = None
            self.measure()

    def propose(self) -> Cloud:
        """New candidates, and new decoys, from the peaks of the residuals."""
        left = Leftovers(self.energy, self.drawn, self.residuals, self.level, self.width)
        return self.proposer(left, self.progress, self.rounds, self.region.box)

    def consider(self, offered: Cloud, doubted: Tensor) -> None:
        """One round in which `offered` particles compete on equal terms with those indexed by `doubted`."""
        intensities = self.particles.intensities.clone()
        intensities[doubted] *= _DOUBT
        self.particles = self.particles.changed(intensities=intensities)
        self.absorb(self._with_decoys(offered.changed(intensities=offered.intensities * _DOUBT)))
        self.progress.converged = False  # only a search of the residuals can tell

    def _with_decoys(self, guesses: Cloud) -> Cloud:
        """A wrong guess may also find light by chance. Decoys stand in for half of the `guesses` being wrong."""
        some = guesses[:: 2 * max(self.progress.stride, 1)]
        return guesses.joined(some.changed(decoy=~some.decoy))

    def absorb(self, new: Cloud) -> None:
        """One round: add `new` particles, refine all, and keep those that the images support."""
        progress, level, self.proposed = self.progress, self.level, int((~new.decoy).sum())
        cloud, prior = self._with(new)
        slope = _SPARSITY * level * (_RIVALRY if self.varied and self.exposure.crowded else 1)
        cloud = refine(self.energy, cloud, self.settings.steps, Sparsity(slope, _KNEE * level), prior)
        cloud = cloud[self.region.box.grown(self.rig.voxel).contains(cloud.positions)]
        cloud = self._merged(cloud[cloud.intensities > 0.1 * _CUT * level])
        cloud = cloud[cloud.intensities > self._cut()]
        if len(cloud):
            cloud = self._learn(cloud)
        self._hold(cloud)
        grown = self.region.follow(self.particles.positions) if self.rounds else False
        if len(cloud) and self._surroundings_due(level):
            skirts = self.learning and self.exposure.settings.blob_width is None and self.unexplained > 0.002
            refit_surroundings(self.energy, cloud, self.exposure.settings.background is None, skirts)
        variety = {f"{name}_variety": value for name, value in progress.variety._asdict().items()}
        self.end_round(None, level=level, sharpen=self.energy.sharpen, chance=self.chance, **variety)
        progress.note(self.unexplained, len(self.particles))
        if self.varied or self._stuck:
            progress.descend(min(level, self.level), self._floor())
        progress.converged = max(level, self.level) < 0.15 and self.proposed <= 0.03 * len(self.particles) and not grown
        progress.converged &= progress.steady

    def _surroundings_due(self, level: float) -> bool:
        """They cost several passes over the images, settle soon, and mislead while many particles are missing."""
        if self.varied:
            return self.rounds % (2 if self.rounds < 8 else 4) == 0
        return (level < 0.5 or self._stuck) and self.rounds % 3 == 1

    @property
    def _stuck(self) -> bool:
        """Whether rounds explain little more although ghosts are few: what is left is then not for want of time."""
        return self.progress.slowing and self.chance < _FEW

    @property
    def chance(self) -> float:
        """The share of the particles that the decoys say are ghosts."""
        return self._chance(torch.cat([self.particles.decoy, self.decoys.decoy]))

    def _chance(self, decoy: Tensor) -> float:
        return min(1.0, self.progress.stride * int(decoy.sum()) / max(int((~decoy).sum()), 1))

    @property
    def overcrowded(self) -> bool:
        """Where light is left that no particle explains, peaks always meet; only the decoys tell if that matters."""
        return super().overcrowded and (not self.varied or self.chance > _SWAMPED or not len(self.particles))

    def _with(self, new: Cloud) -> tuple[Cloud, LooksPrior | None]:
        """The particles and decoys with the `new` ones, in an order that is quick to draw, and their looks' prior."""
        old = self.drawn
        if old.looks is None:
            cloud = old.joined(new)
            return cloud[spatial_order(cloud.positions)], None
        expected = expected_looks(old, torch.cat([old.positions, new.positions]))
        cloud = old.joined(new if new.looks is not None else new.changed(looks=expected[len(old) :]))
        order = spatial_order(cloud.positions)
        cloud = cloud[order]
        prior = LooksPrior(self.progress.variety, expected[order], self.murk(self.energy.spots(cloud).pixels))
        return cloud, prior

    def _merged(self, cloud: Cloud) -> Cloud:
        """Particles that share their blobs in all views are one. So are decoys, among themselves."""
        reach = self.width * (0.85 + 0.5 * self.level + self.varied * self.progress.variety.misshapen) * (2 / 3) ** 0.5
        kinds, progress = (cloud[~cloud.decoy], cloud[cloud.decoy]), self.progress
        if self.varied:  # once streaks are merged they no longer show, so their length is remembered
            found = twin_distance(kinds[0].positions @ self.frame, _LONGEST * self.width)
            progress.streak = max(progress.streak, found * (found > reach))
        merged = []
        for parts in kinds:
            whole = merge_twins(parts, (reach * parts.swelling.clamp_min(1)).clamp_min(progress.streak), self.frame)
            stretch = progress.streak and len(whole) < len(parts)
            merged.append(spread_over(whole, parts, self.energy, self.frame) if stretch else whole)
        return merged[0].joined(merged[1])

    def _learn(self, cloud: Cloud) -> Cloud:
        """Refit the blob model and the priors to the `cloud`, and return those of it that the views support."""
        progress, mature = self.progress, self.rounds + self.progress.head_start >= 2
        views = consult_views(self.energy, cloud, slants=mature and self.learning)
        murk = self.murk(views.spots.pixels)
        keep = supported(cloud, views, progress.spare, progress.variety.gain * self.varied)
        if self.varied:
            keep = keep.masked_scatter(keep, self._vet(cloud, views, murk, keep, _WORST_IN_ROUNDS).keep)
        if mature:
            progress.variety = estimate_variety(cloud, views, murk, None)
        if (mature or not self.exposure.crowded) and self.learning:
            assert isinstance(self.energy.blobs, LensBlobs)
            cloud = refit_blobs(self.energy.blobs, cloud, views, self.exposure.settings.blob_width is None)
        if cloud.looks is None and progress.variety.notable(self._chance(cloud.decoy[keep])):
            cloud = cloud.changed(looks=cloud.intensities.new_zeros(len(cloud), LOOKS, len(self.rig)))
        return cloud[keep]

    def _vet(self, cloud: Cloud, views: Views, murk: Tensor, among: Tensor, worst: float) -> Verdict:
        """Judge the candidates `among` (N,) the `cloud` by how unlike the decoys they are."""
        decoy, stride = cloud.decoy[among], self.progress.stride
        if (chance := self._chance(decoy)) <= _HARMLESS or decoy.all():
            return Verdict(torch.ones_like(decoy), chance)
        features = traits(cloud, views, murk, self.frame)[among]
        return verdict(credibility(features, decoy, stride), decoy, stride, worst)

    def _floor(self) -> float:
        """The lowest level. Once the tracers' intensities tail off, what is lost in the unexplained light is dust."""
        octaves = (self.particles.intensities / self._cut()).log2()
        counts = [int(((octaves > low / 2) & (octaves < low / 2 + 1)).sum()) for low in range(1, 16)]
        return max(_LOWEST_LEVEL, math.sqrt(self.unexplained) * (counts[0] < 0.5 * max(counts)))

    def _cut(self) -> float:
        """The dimmest intensity to keep: clear of both the residual and the noise."""
        noise = float(self.exposure.noise.square().mean().sqrt())
        standard_error = noise / (self.width * math.sqrt(math.pi * len(self.rig)))
        return self.settings.min_intensity or max(_CUT * self.level, 5 * standard_error)

    def credible(self) -> Verdict:
        """Which of the `particles` to report: not those that are like decoys, nor faint patches on brighter blobs."""
        cloud = self.drawn
        intensities, keep = cloud.intensities, cloud.intensities > 0
        if not self.settings.min_intensity and len(self.particles) >= 50:
            dim = intensities < 0.55 * self.particles.intensities.kthvalue(len(self.particles) // 20).values
            light = self.energy.sample(self.energy.spots(cloud).pixels).nan_to_num().mean(0)
            keep = ~dim | (light < 2 * intensities)
        chance = self._chance(cloud.decoy[keep])
        if chance > _HARMLESS:
            views = consult_views(self.energy, cloud, slants=False)
            judged = self._vet(cloud, views, self.murk(views.spots.pixels), keep, _WORST_IN_RESULT)
            keep, chance = keep.masked_scatter(keep, judged.keep), judged.chance
        return Verdict(keep[: len(self.particles)], chance)

    def loose(self) -> Tensor:
        """Which `particles` (N,) are poorly placed, as their views disagree unusually or an image's edge cuts one."""
        if self.particles.looks is None:
            return torch.zeros_like(self.particles.decoy)
        misses = self.particles.looks[:, RIGHT:].square().mean((1, 2)).sqrt()
        pixels = self.rig(self.particles.positions)
        cut = pixels.minimum(self.rig.limits[:, None] - 1 - pixels).amin(2).abs() < 3 * self.width
        return cut.any(0) | (misses > (_LOOSE * misses.nanmedian()).clamp_min(0.1 * self.width))

    def report(self, keep: Tensor, chance: float) -> Reconstruction:
        """The result with the particles `keep` (N,), of which a share is `chance`."""
        cloud = self.particles[keep]
        sizes = spots_width(self.energy.spots(cloud)).log().mean(0).exp()
        return self.result(Particles(cloud.positions, cloud.intensities / cloud.swelling, sizes), chance)

    def finish(self) -> Reconstruction:
        """Run to the end."""
        self.run(self.settings.rounds)
        return self.report(*self.credible())


def _part(state: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}
