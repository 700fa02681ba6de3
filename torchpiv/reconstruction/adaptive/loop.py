"""The default reconstruction: iterative particle reconstruction (IPR; Wieneke 2013) from replaceable parts."""

import math
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor, nn

from torchpiv.cameras import Rig
from torchpiv.core import Callback, Particles
from torchpiv.errors import InputError, require_count, require_positive
from torchpiv.imaging.exposure import Exposure
from torchpiv.neighbors import nearest
from torchpiv.reconstruction.adaptive.background import refit_background
from torchpiv.reconstruction.adaptive.decoys import Verdict, ghost_fraction
from torchpiv.reconstruction.adaptive.detection import PeakDetector
from torchpiv.reconstruction.adaptive.fit import FrameFit
from torchpiv.reconstruction.adaptive.ghosts import GhostScore, poorly_placed
from torchpiv.reconstruction.adaptive.otf import calibrate_otf
from torchpiv.reconstruction.adaptive.proposal import Triangulation
from torchpiv.reconstruction.adaptive.region import grown_margins, search_region
from torchpiv.reconstruction.adaptive.shaking import Shaking
from torchpiv.reconstruction.adaptive.shapes import estimate_spread
from torchpiv.reconstruction.adaptive.state import Round, Snapshot
from torchpiv.reconstruction.adaptive.stopping import StoppingRule
from torchpiv.reconstruction.adaptive.thresholds import Thresholds
from torchpiv.reconstruction.adaptive.twins import Merging
from torchpiv.reconstruction.adaptive.views import consult_views, spots_width
from torchpiv.reconstruction.cloud import SHAPE_TERMS, Cloud
from torchpiv.reconstruction.loop import Reconstruction
from torchpiv.reconstruction.method import ReconstructionMethod

_FEW_GHOSTS = 0.05  # a ghost fraction that images which follow the OTF do not end with
_MANY_GHOSTS = 0.2  # one that holds the rounds back in any images
_LOSS = 0.1  # of the energy gained so far: a round that loses less may have found particles that the next one places
_WIDENED = 1.7  # times the width of the commonest particle images: an OTF that has followed a second, larger kind
_PLACED = 0.03  # a misfit at which predicted particles need no shaking before the first search
_EXPLAINED = 0.002  # a misfit that leaves no room for a better OTF


@dataclass(frozen=True)
class AdaptiveSettings(ReconstructionMethod):
    """The default reconstruction, which takes its thresholds from the residual images.

    Attributes:
        rounds: The most rounds of triangulation and shaking; it stops sooner when it converges or stalls.
        steps: iPALM steps in each round.
        tolerance: The largest reprojection error of a candidate, in pixels.
        min_intensity: Drop particles dimmer than this share of a typical one. By default the cut
            follows the noise, the residual and the intensities found.
        self_calibrate: Correct the cameras if the images call for it.
        otf: A module from positions (N, 3) to widths (K, N, 2) in pixels and gains (K, N). It is used as it is. By
            default the optical transfer function is calibrated on the particles.
        detector: Any module that is called like a `PeakDetector`. None is the package's own, here and below.
        triangulation: Any module that is called like a `Triangulation`.
        merging: Any module that is called like a `Merging`.
        shaking: A `Shaking`, or an instance of a subclass.
        ghost_score: Likewise a `GhostScore`.
        thresholds: Likewise `Thresholds`.
        stopping: Likewise a `StoppingRule`.
    """

    rounds: int = 80
    steps: int = 9
    tolerance: float = 1.2
    min_intensity: float | None = None
    self_calibrate: bool = True
    otf: nn.Module | None = None
    detector: nn.Module | None = None
    triangulation: nn.Module | None = None
    merging: nn.Module | None = None
    shaking: Shaking | None = None
    ghost_score: GhostScore | None = None
    thresholds: Thresholds | None = None
    stopping: StoppingRule | None = None

    def __post_init__(self) -> None:
        require_count(rounds=self.rounds, steps=self.steps)
        require_positive(tolerance=self.tolerance, min_intensity=self.min_intensity)
        if not isinstance(self.self_calibrate, bool):
            raise InputError(f"self_calibrate must be true or false, not {self.self_calibrate!r}")
        for field in fields(AdaptiveSettings):
            kind = getattr(field.type, "__args__", [float])[0]
            if issubclass(kind, nn.Module) and not isinstance(part := getattr(self, field.name), kind | None):
                raise InputError(f"{field.name} must be an instance of {kind.__name__}, given in Python, not {part!r}")

    @property
    def revisable(self) -> bool:
        """Its loops can start from another frame's particles."""
        return True

    def start(self, rig: Rig, exposure: Exposure, blobs: nn.Module | None, callback: Callback) -> "AdaptiveLoop":
        """See `ReconstructionMethod`."""
        return AdaptiveLoop(rig, exposure, self, blobs, callback)


class AdaptiveLoop(FrameFit):
    """One frame's rounds. Each detects peaks in the residuals, triangulates them, and shakes all particles."""

    def __init__(
        self, rig: Rig, exposure: Exposure, settings: AdaptiveSettings, blobs: nn.Module | None, callback: Callback
    ) -> None:
        otf = settings.otf if blobs is None else blobs
        super().__init__(rig, exposure, otf, settings.thresholds or Thresholds(), callback)
        self.settings = settings
        self.detector = settings.detector or PeakDetector()
        self.triangulation = settings.triangulation or Triangulation()
        self.merging = settings.merging or Merging()
        self.shaking = settings.shaking or Shaking()
        self.ghost_score = settings.ghost_score or GhostScore()
        self.stopping = settings.stopping or StoppingRule()

    @property
    def finished(self) -> bool:
        """Whether the rounds have converged, or are used up."""
        return self.state.converged or self.rounds >= self.settings.rounds

    @property
    def overcrowded(self) -> bool:
        """Whether there are too many ghosts for the rounds to recover, or light is left that the OTF could explain."""
        if self.decoys.shapes is None:
            return super().overcrowded or (self.ghost_fraction > _FEW_GHOSTS and not self.state.converged)
        return super().overcrowded and (self.ghost_fraction > _MANY_GHOSTS or not len(self.particles))

    def finish(self) -> Reconstruction:
        """Run to the end."""
        self.run()
        keep, fraction = self.credible()
        return self.result(self.measured()[keep], fraction)

    def run(self, rounds: int | None = None) -> int:
        """Take up to `rounds` rounds, by default all that are worth taking, and return how many were."""
        start = self.rounds
        while not (self.finished or self.stopping(self.state.history)) and (
            rounds is None or self.rounds < start + rounds
        ):
            self.iterate(self.triangulation(self, self.detector(self), self.settings.tolerance))
        return self.rounds - start

    def iterate(self, new: Cloud, dimming: Tensor | float = 1.0) -> None:
        """One round with `new` candidates, which is undone if it raises the energy notably.

        The particles start it at their intensities times `dimming` (N,).
        """
        before = self.snapshot()
        level = self.level
        sparsity = self.shaking.sparsity(self)
        cost = self.shaking.cost(self, sparsity)
        self.particles = self.particles.changed(intensities=self.particles.intensities * dimming)
        cloud = self.merging(self, self.shake(new, self.settings.steps))
        cloud = cloud[cloud.intensities > self._cut]
        self.hold(self._learn(cloud, new) if len(cloud) else cloud)
        if self.state.age:
            self.state.margins = grown_margins(self.rig, self.state.margins, self.particles.positions)
        due = self.rounds % (2 if self.rounds < 8 else 4) == 0 and (level < 0.5 or self._model_limited)
        if len(self.particles) and due:
            free = self.lens is not None and self.exposure.settings.blob_width is None
            refit_background(self, free and self.state.least_misfit > _EXPLAINED)
        self.measure()
        if self.shaking.cost(self, sparsity) - cost > _LOSS * abs(self.initial_squares - cost):
            self.restore(before)
        self.proposed = int((~new.decoy).sum())
        self._conclude(level, bool((self.state.margins != before.state.margins).any()))

    def offer(self, predicted: Cloud, unconfirmed: Tensor) -> None:
        """One round with the particles that another frame has `predicted`, as candidates.

        They start it at half their intensity, and so do the `unconfirmed` (M,) among this frame's own, which the other
        frame lacks. A true particle regains its light, and a ghost loses it.
        """
        new = predicted.changed(intensities=predicted.intensities / 2).shaped_like(self.particles)
        dimming = torch.ones_like(self.particles.intensities).scatter(0, unconfirmed, 0.5)
        self.iterate(new.joined(self._decoys_for(new)), dimming)
        self.state.converged = False  # only a search of the residuals can tell

    def shake(self, new: Cloud, steps: int) -> Cloud:
        """The particles, decoys and `new` ones that are still lit and in the search region after so many `steps`."""
        cloud = self.shaking(self, new, steps)
        inside = self.region.grown(self.rig.voxel).contains(cloud.positions)
        return cloud[inside & (cloud.intensities > 0.02 * self.level)]

    def start_from(self, neighbour: Snapshot, tracks: Cloud, steps: Tensor, guessed: Tensor) -> bool:
        """Begin with a `neighbour` frame's optics, and its `tracks` moved by `steps` (N, 3), some `guessed` (N,).

        Returns False if they explain under half of what they did there. The frame must then be restored.
        """
        decoys = neighbour.cloud[neighbour.cloud.decoy]
        beside = nearest(decoys.positions, tracks.positions, 1)[0][:, 0]  # decoys move along, as ghosts do
        cloud = tracks.joined(decoys)
        cloud = cloud.changed(positions=cloud.positions + torch.cat([steps, steps[beside]]))
        inside = search_region(self.rig.volume, neighbour.state.margins + self.rig.voxel).contains(cloud.positions)
        # The neighbour's level holds, so that dim tracks go on. Time removes ghosts too, so it may be one step down.
        ceiling = self.thresholds(neighbour.misfit, min(neighbour.state.ceiling, self.thresholds.descent))
        background = neighbour.state.background.mean((1, 2), keepdim=True)
        state = replace(
            neighbour.state, background=background, ceiling=ceiling, rounds=0, history=(), converged=False, spare=0
        )
        self.restore(neighbour._replace(cloud=cloud[inside], state=state))
        if 2 * (1 - self.misfit) < 1 - neighbour.misfit:
            return False
        decoys = self._decoys_for(cloud[: len(tracks)][guessed & inside[: len(tracks)]])
        if self.misfit + state.spread.gain**2 < _PLACED:  # where views differ in brightness, that changes too
            self.decoys = self.decoys.joined(decoys)
            return True
        cloud = self.shake(decoys, math.ceil(self.settings.steps / 2))
        self.hold(cloud[cloud.intensities > self._cut])
        self.measure()
        return True

    def _decoys_for(self, guesses: Cloud) -> Cloud:
        """A wrong guess may also find light by chance. These decoys stand for half of the `guesses` being wrong."""
        some = guesses[:: 2 * max(self.state.stride, 1)]
        return some.changed(decoy=~some.decoy)

    def poorly_placed(self) -> Tensor:
        """See `ghosts.poorly_placed`."""
        return poorly_placed(self)

    def credible(self) -> Verdict:
        """Which of the `particles` the images vouch for, and the ghost fraction of those inside the volume."""
        cloud = self.drawn
        if not len(self.particles):
            return Verdict(self.particles.decoy, self.ghost_fraction)
        views = consult_views(self.energy, cloud, slants=False)
        keep, fraction = self.ghost_score.select(self, cloud, views, self.ghost_score.worst_in_result)
        if not self.settings.min_intensity:
            keep &= ~self.ghost_score.patches(self, cloud)
        decoy = cloud.decoy[keep & self.rig.volume.contains(cloud.positions)]
        false = int(decoy.sum()) + (fraction > self.ghost_score.harmless)  # a chosen cut ends just before a decoy
        return Verdict(keep[: len(self.particles)], ghost_fraction(int((~decoy).sum()), false, self.state.stride))

    def measured(self) -> Particles:
        """The `particles` with their sizes, and with the heights of their own images."""
        cloud = self.particles
        sizes = spots_width(self.energy.spots(cloud)).log().mean(0).exp()
        return Particles(cloud.positions, cloud.intensities / cloud.relative_width, sizes)

    def _complaint(self, found: int, inside: int, chance: float | None) -> str:
        """Also where the model of the particle images is at its limits, which the decoys do not show."""
        if complaint := super()._complaint(found, inside, chance):
            more = f"; all {self.rounds} rounds were used, so a higher particles.rounds may help"
            return complaint + more * (self.rounds >= self.settings.rounds)
        if self.state.spread.views_disagree:
            return (
                "the views disagree about where particles lie, so many may be false: check the calibration, and that "
                "the cameras show the same instants"
            )
        if self.lens is not None and (factor := self.width / float(self.exposure.widths.mean())) > _WIDENED:
            return (
                f"particle images differ widely in size: those found are {factor:.1f} times as wide as the commonest, "
                "so small particles may be missing; see the residuals"
            )
        return ""

    @property
    def _cut(self) -> float:
        return self.settings.min_intensity or self.thresholds.dimmest(self.level, self.exposure.noise, self.width)

    @property
    def _model_limited(self) -> bool:
        """Whether rounds explain little more although ghosts are few, so that more rounds alone will not help."""
        return self.stopping.explained_little(self.state.history) and self.ghost_fraction < _MANY_GHOSTS

    def _learn(self, cloud: Cloud, new: Cloud) -> Cloud:
        """Fit the OTF and the shapes' prior to the `cloud`, and return those of it that score well enough."""
        state = self.state
        views = consult_views(self.energy, cloud, slants=state.mature and self.lens is not None)
        keep = self.ghost_score.select(self, cloud, views, self.ghost_score.worst_in_rounds).keep
        real = int((keep & ~cloud.decoy).sum())
        ghosts = ghost_fraction(real, int((keep & cloud.decoy).sum()), state.stride)
        if state.mature:
            state.spread = estimate_spread(cloud, views, self.whitening.variance(views.spots.pixels)) or state.spread
            state.irregularity = 0.0 if cloud.shapes is None else state.spread.irregularity
        if self.lens is not None and (damping := 1.0 if state.mature else 1 - self.exposure.overlap):
            cloud = calibrate_otf(self.lens, cloud, views, self.exposure.settings.blob_width is not None, damping)
        # Missing particles make the others seem to differ as ghosts do. They show in how many candidates are chance.
        unsettled = min(ghost_fraction(real, int(new.decoy.sum()), state.stride), 0.45)
        if cloud.shapes is None and state.spread.significant(max(ghosts, unsettled)):
            cloud = cloud.changed(shapes=cloud.intensities.new_zeros(len(cloud), SHAPE_TERMS, len(self.rig)))
        return cloud[keep]

    def _conclude(self, level: float, grown: bool) -> None:
        """Report the round that ran at `level`, and lower the next one's if it found little."""
        state = self.state
        spreads = {f"{name}_variety": value for name, value in state.spread._asdict().items()}
        self.count_round(None, level=level, sharpen=self.energy.sharpen, chance=self.ghost_fraction, **spreads)
        state.age += 1
        state.least_misfit = min(state.least_misfit, self.misfit)
        state.history += (Round(self.misfit, len(self.particles), self.proposed, max(level, self.level), grown),)
        state.converged = self.stopping.converged(state.history)
        if self.stopping.explained_little(state.history) and self.stopping.found_little(state.history):
            figures = self.particles.intensities, self._cut, self.misfit, self.ghost_fraction
            if lower := self.thresholds.lowered(min(level, self.level), *figures):
                state.ceiling = lower
                state.history = state.history[-1:]
