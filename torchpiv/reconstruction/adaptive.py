"""The default reconstruction: iterative particle reconstruction that sets its own thresholds."""

import math
from collections.abc import Mapping

from torch import Tensor, nn

from torchpiv.cameras import Rig
from torchpiv.core import Particles
from torchpiv.core.events import Callback
from torchpiv.imaging.blobs import GaussianBlobs
from torchpiv.imaging.exposure import Exposure
from torchpiv.imaging.peaks import find_peaks
from torchpiv.imaging.rendering import sharpened
from torchpiv.neighbors.cells import spatial_order
from torchpiv.reconstruction.loop import Loop, Reconstruction
from torchpiv.reconstruction.matched import clear_peaks, match_peaks
from torchpiv.reconstruction.optics import raise_saturated, refit_background, refit_blobs
from torchpiv.reconstruction.proposal import camera_order, choose
from torchpiv.reconstruction.refinement import merge_twins, refine
from torchpiv.reconstruction.region import Region
from torchpiv.reconstruction.settings import AdaptiveSettings
from torchpiv.reconstruction.triangulation import triangulate
from torchpiv.reconstruction.views import consult_views, supported

# Thresholds, as shares of the current level.
_PEAK, _CUT, _SPARSITY, _KNEE = 0.08, 0.2, 0.12, 0.4
_LOWEST_LEVEL = 0.1
_FIRST_SHARE = 0.6  # of its dimmest peak that a candidate starts with, as rivals may share the peak
_SPARSE = 0.006  # peaks per pixel below which a match that lacks one view is rarely chance
_DOUBT = 0.5  # the share of its intensity that a particle without a partner restarts from
_UNMODELLED = {1: 0.8, 3: 0.5}  # blobs that leave this much unexplained after so many rounds do not fit
_FORESEEN = 0.5  # a prediction that leaves more than this unexplained is dropped
_PATIENCE = 3  # rounds without progress


class AdaptiveLoop(Loop):
    """Rounds of proposal and refinement whose thresholds follow `level`.

    The level is 1, a typical particle, while much of the images is unexplained, so that only strong
    evidence counts and ghosts starve. It falls with the residual, and dim particles are then admitted.
    """

    def __init__(
        self,
        rig: Rig,
        exposure: Exposure,
        settings: AdaptiveSettings,
        blobs: nn.Module | None,
        callback: Callback,
    ) -> None:
        self.settings, self.width = settings, float(exposure.widths.mean())
        self.history: list[tuple[float, int]] = []
        self.converged, self.spare, self.region = False, 0, Region(rig)
        self.head_start = 0  # rounds that a prediction stood in for
        super().__init__(rig, exposure, blobs, callback)
        self.masked = None
        if (self.pixels < rig.limits.prod(1)).any():  # a peak cannot be placed next to a mask either
            self.masked = sharpened(exposure.images.isnan().float(), -0.25) > 0

    def measure(self) -> None:
        super().measure()
        self.level = min(1.0, max(_LOWEST_LEVEL, 5 * math.sqrt(self.unexplained)))
        # This filter whitens a first-order autoregression; it fades once only noise is left.
        rho = min(max(self.correlation, 0.0), 0.95)
        self.energy.sharpen = min(rho / (1 - rho) ** 2, 6 * self.width**2)

    @property
    def stalled(self) -> bool:
        """Whether the last rounds have neither explained more of the images nor found more particles."""
        if len(self.history) <= _PATIENCE:
            return False
        left, counts = zip(*self.history, strict=True)
        if 0.995 * left[-2] < left[-1] < 0.02 and self._steady:  # nearly all is explained
            return True
        explaining = min(left[-_PATIENCE:]) < 0.97 * min(left[:-_PATIENCE])
        return not explaining and counts[-1] <= 1.02 * max(counts[:-_PATIENCE]) + 2

    @property
    def exhausted(self) -> bool:
        """Whether the allowed rounds are used up."""
        return self.rounds >= self.settings.rounds

    def run(self, rounds: int) -> None:
        """Take up to `rounds` rounds."""
        for _ in range(rounds):
            if self.converged or self.stalled or self.exhausted:
                break
            self.absorb(self.propose())
            if self.unexplained > _UNMODELLED.get(self.rounds, math.inf):
                self._match_instead()

    def state(self) -> dict[str, Tensor]:
        """All that the rounds so far have found, for `restore` and `follow`."""
        counters = self.rounds, self.head_start, self.proposed, self.spare, self.converged, self.modelled
        return {
            "positions": self.particles.positions,
            "intensities": self.particles.intensities,
            "margins": self.region.margins,
            "counters": self.region.margins.new_tensor(counters),
            "history": self.region.margins.new_tensor(self.history),
        } | {f"blobs.{name}": value for name, value in self.energy.blobs.state_dict().items()}

    def _adopt(self, particles: Particles, state: Mapping[str, Tensor]) -> None:
        prefix = "blobs."
        self.energy.blobs.load_state_dict({k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)})
        self.particles, self.region.margins = particles, state["margins"]

    def restore(self, state: Mapping[str, Tensor]) -> None:
        """Go on from the `state` of an earlier loop on the same images."""
        self._adopt(Particles(state["positions"], state["intensities"]), state)
        self.rounds, self.head_start, self.proposed, self.spare, converged, modelled = state["counters"].long().tolist()
        self.converged, self.modelled = bool(converged), bool(modelled)
        self.history = [(left, int(count)) for left, count in state["history"].tolist()]
        if self.modelled and not self.converged:  # further rounds need the images as the last one left them
            raise_saturated(self.energy, self.particles, self.exposure.saturated)
            if self.exposure.settings.background is None:
                refit_background(self.energy, self.particles)
        self.measure()

    def follow(self, predicted: Particles, state: Mapping[str, Tensor]) -> None:
        """Start from `predicted` particles and the optics of another frame's `state`, if they fit the images."""
        own = {name: value.clone() for name, value in self.state().items()}
        self._adopt(predicted, state)
        self.measure()
        if self.unexplained < _FORESEEN:
            self.head_start = 2
            self.absorb(predicted[:0])
            self.converged = False  # only a search of the residuals can tell
        else:
            self._adopt(predicted[:0], own)
            self.measure()

    def _match_instead(self) -> None:
        """Fall back on matched peaks: blobs that explain so little cannot tell ghosts from particles."""
        self.particles = match_peaks(self.rig, clear_peaks(self.exposure), self.settings.tolerance)
        self.proposed, self.converged, self.modelled = 0, True, False
        self.end_round(None)

    def propose(self) -> Particles:
        """Triangulate the peaks of the residuals, sharpened as far as the noise allows to split them."""
        noise, rig, particles = self.exposure.noise, self.rig, self.particles
        a = min(2 * self.width**2, 0.02 * self.level / (float(noise.max()) + 1e-9), self.energy.sharpen + 0.2)
        response = (1 + 2 * a * (1 - math.exp(-0.5 / self.width**2))) ** 2
        # At first, ghosts hold much of a missing particle's light. Later, a peak far below the cut is only misfit.
        lowest = self.level * (_PEAK + _CUT * max(0, 1 - 2 * self.level))
        thresholds = (3 * noise * ((1 + 2 * a) ** 2 + 2 * a * a)).clamp_min(lowest * response)
        peaks = find_peaks(self.energy.residuals(particles.positions, particles.intensities, a), thresholds)
        crowding = max(len(view.heights) / int(count) for view, count in zip(peaks, self.pixels, strict=True))
        self.spare |= int(len(rig) > 3 and crowding < _SPARSE and self.rounds + self.head_start > 1)
        tolerance, order = self.settings.tolerance, camera_order(rig, self.rounds)
        pixels = [view.pixels for view in peaks]
        candidates = triangulate(
            rig, pixels, tolerance, order, self.spare, 4 / 3 * tolerance, self.region.box, self.masked
        )
        new = choose(candidates, peaks, uses=3 if len(rig) > 2 else 1)
        return Particles(new.positions, new.intensities * (_FIRST_SHARE / response))

    def consider(self, offered: Particles, doubted: Tensor) -> None:
        """One round in which `offered` particles compete on equal terms with those indexed by `doubted`."""
        intensities = self.particles.intensities.clone()
        intensities[doubted] *= _DOUBT
        self.particles = Particles(self.particles.positions, intensities)
        self.absorb(Particles(offered.positions, offered.intensities * _DOUBT))
        self.converged = False  # only a search of the residuals can tell

    def absorb(self, new: Particles) -> None:
        """One round: add `new` particles, refine all, and keep those that the images support."""
        rig, level, self.proposed = self.rig, self.level, len(new)
        particles = self.particles.joined(new)
        particles = particles[spatial_order(particles.positions)]
        particles = refine(self.energy, particles, self.settings.steps, _SPARSITY * level, _KNEE * level)
        within = self.region.box.grown(rig.voxel).contains(particles.positions)
        particles = particles[within & (particles.intensities > 0.1 * _CUT * level)]
        particles = merge_twins(particles, self.width * rig.voxel * (0.85 + 0.5 * level))
        particles = particles[particles.intensities > self._cut()]
        if len(particles):
            views = consult_views(self.energy, particles)
            if self.rounds + self.head_start >= 2 and isinstance(self.energy.blobs, GaussianBlobs):
                refit_blobs(self.energy.blobs, particles, views, self.exposure.settings.blob_width is None)
            particles = particles[supported(particles, views, self.spare)]
        self.particles = particles
        grown = self.region.follow(particles.positions) if self.rounds else False
        raise_saturated(self.energy, particles, self.exposure.saturated)
        if level < 0.5 and self.rounds % 3 == 1 and self.exposure.settings.background is None:
            refit_background(self.energy, particles)
        self.end_round(None, level=level, sharpen=self.energy.sharpen)
        self.history.append((self.unexplained, len(particles)))
        self.converged = max(level, self.level) < 0.15 and len(new) <= 0.03 * len(particles) and not grown
        self.converged &= self._steady

    @property
    def _steady(self) -> bool:
        """Whether the last round left the count alone. Faint ghosts go on starving after the images are explained."""
        counts = [count for _, count in self.history[-2:]]
        return max(counts) <= 1.002 * min(counts) + 1

    def _cut(self) -> float:
        """The dimmest intensity to keep: clear of both the residual and the noise."""
        noise = float(self.exposure.noise.square().mean().sqrt())
        standard_error = noise / (self.width * math.sqrt(math.pi * len(self.rig)))
        return self.settings.min_intensity or max(_CUT * self.level, 5 * standard_error)

    def credible(self) -> Tensor:
        """False for the few particles that are far dimmer than the rest, and only patch up brighter blobs."""
        intensities = self.particles.intensities
        if self.settings.min_intensity or not self.modelled or len(intensities) < 50:
            return intensities > 0
        dim = intensities < 0.55 * intensities.kthvalue(len(intensities) // 20).values
        light = self.energy.sample(self.rig(self.particles.positions)).nan_to_num().mean(0)
        return ~dim | (light < 2 * intensities)

    def finish(self) -> Reconstruction:
        """Run to the end."""
        self.run(self.settings.rounds)
        return self.result(self.particles[self.credible()])
