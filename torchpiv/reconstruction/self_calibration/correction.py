"""Volume self-calibration (Wieneke 2008): correcting the cameras from the particle images themselves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpiv.cameras import Camera, Rig
from torchpiv.core import Callback, Event, Volume
from torchpiv.core.events import ignore
from torchpiv.errors import InputError, doubt
from torchpiv.imaging.exposure import Exposure
from torchpiv.imaging.peaks import seeded_area
from torchpiv.reconstruction.adaptive.loop import AdaptiveSettings
from torchpiv.reconstruction.adaptive.otf import calibration_weights
from torchpiv.reconstruction.adaptive.shapes import measured_shapes
from torchpiv.reconstruction.adaptive.views import consult_views
from torchpiv.reconstruction.cloud import RIGHT
from torchpiv.reconstruction.lit import lit_by_matches, padded
from torchpiv.reconstruction.self_calibration.alignment import align_pairs
from torchpiv.reconstruction.self_calibration.disparity import TERMS, Corrections, Disparities, Frames, find_disparities
from torchpiv.reconstruction.self_calibration.matched import clear_peaks, decoy

_WORTH = 0.06  # pixels: a smaller correction is not applied
_RAYS = 6000  # from each frame, at most
_TIGHT = 0.8  # pixels within which a match counts as good
_SOME = 0.03  # of the rays must meet beyond chance for their disagreement to be measured
_MANY = 0.4  # fewer may be those of all cameras but one, with a peak of that one by chance
_LEFT_OUT = 8.0  # a camera is at odds with the others if they have this many times more matches without it


@dataclass(frozen=True, eq=False)
class SelfCalibration:
    """The outcome of `self_calibrate`.

    Attributes:
        rig: With corrected cameras, or the given one if it needed no correction.
        corrected: Which of the two.
        shifts: (K,) the root mean square correction of each camera, in pixels.
        positions: (C, 3) where peaks meet in all views; in crowded images some do by chance.
        before: (C, K, 2) from the given cameras' projections of those points to their peaks.
        after: The same for `rig`.
        lit: The box in which peaks meet more often than by chance, if there is one.
        failure: Why the cameras could not be made to agree, if they could not.
    """

    rig: Rig
    corrected: bool
    shifts: Tensor
    positions: Tensor
    before: Tensor
    after: Tensor
    lit: Volume | None = None
    failure: str = ""


def _tightness(found: Disparities) -> float:
    """The number of matches, each counting the more the better its peaks meet."""
    return float(torch.exp(-found.offsets.square().mean(1) / (2 * 0.2**2)).sum())


def _density(points: Tensor) -> Tensor:
    """The sum (C,) of a unit Gaussian around each of `points` (C, D), at each of them."""
    halves = -0.5 * points.square().sum(1)
    chunks = zip(points.split(64), halves.split(64), strict=True)
    return torch.cat(
        [halves.addmm(rows, points.T).add_(h[:, None]).clamp_min_(-30).exp_().sum(1) for rows, h in chunks]
    )


class _Search:
    """Corrections, kept only when they raise the number of tight matches above chance."""

    def __init__(self, rig: Rig, frames: Frames) -> None:
        self.frames = frames
        self.corrections = Corrections(rig)
        self.rig = rig
        self.coefficients = self.corrections.zero()
        self.within: Volume | None = None
        self.area = min(map(seeded_area, frames[0], rig.limits.prod(1).tolist()))
        self.count()

    def count(self) -> None:
        """Find the tight matches, and those of decoys."""
        self.false = self.matches([decoy(self.rig, frame) for frame in self.frames], self.rig, _TIGHT)
        self.chance = len(self.false.offsets)
        self.by_chance = _tightness(self.false)
        self.found = self.matches(self.frames, self.rig, _TIGHT)

    def matches(self, frames: Frames, rig: Rig, tolerance: float, rays: int = _RAYS) -> Disparities:
        """Of so many of the brightest peaks that a circle of the search's size is empty more often than not."""
        brightest = int(0.5 * self.area / (math.pi * (1.5 * tolerance) ** 2))
        return find_disparities(rig, frames, tolerance, brightest, rays, self.within)

    @property
    def lit(self) -> Volume | None:
        """Where the matches are that chance does not explain."""
        return lit_by_matches(self.found.positions, self.false.positions) if self.locked else None

    def odd_camera(self) -> int | None:
        """The camera without which the others agree far more often, if there is one."""
        rig = self.rig
        gains = []
        for k in range(len(rig) if len(rig) > 3 else 0):
            cameras = [camera for j, camera in enumerate(rig.cameras) if j != k and isinstance(camera, Camera)]
            try:
                rest = Rig(cameras, rig.volume, rig.shapes[:k] + rig.shapes[k + 1 :], rig.voxel)
            except InputError:  # the others alone see no depth
                continue
            search = _Search(rest, [[*frame[:k], *frame[k + 1 :]] for frame in self.frames[:2]])
            gains.append((search.excess * search.locked / len(search.frames), k))
        gains.sort(reverse=True)
        own = max(self.excess / len(self.frames), gains[1][0], 1) if len(gains) > 1 else math.inf
        return gains[0][1] if gains and gains[0][0] > _LEFT_OUT * own else None

    @property
    def excess(self) -> int:
        return len(self.found.offsets) - self.chance

    @property
    def locked(self) -> bool:
        """Whether clearly more peaks meet than chance would have."""
        return self.excess > 6 * math.sqrt(2 * self.chance + 4)

    def attempt(self, step: Tensor, gain: float) -> None:
        """Keep `step` if it multiplies the excess of matches by more than `gain`."""
        coefficients = self.corrections.anchored(self.coefficients + step)
        rig = self.corrections.rig(coefficients)
        found = self.matches(self.frames, rig, _TIGHT)
        if _tightness(found) - self.by_chance > gain * max(_tightness(self.found) - self.by_chance, 0):
            self.rig = rig
            self.coefficients = coefficients
            self.found = found

    def consensus(self, found: Disparities, tolerance: float) -> Tensor:
        """The correction that most of the matches `found` within `tolerance` agree on, as detailed as they allow."""
        step = self.corrections.zero()
        width = max(tolerance / 4, 0.3)
        if len(found.offsets) < 10:
            return step
        some = found.offsets[:: 1 + len(found.offsets) // 4000].float()
        step[:, 0] = some[_density(some / width).argmax()]
        step = self.corrections.seek(found, step, TERMS[0], [width], self.coefficients)
        for terms in TERMS[1:]:
            misses = (found.offsets - self.corrections.terms(found.positions) @ step.T).norm(dim=1)
            if (misses < 2 * width).sum() > 12 * terms:
                step = self.corrections.seek(found, step, terms, [1.5 * width, width], self.coefficients)
        return step

    def size(self, coefficients: Tensor, others: Tensor | None = None) -> Tensor:
        """(K,) root mean square shifts where the particles are; with `others`, of the part that both share."""
        lit = self.lit
        probes = self.rig.probes
        terms = self.corrections.terms(
            probes if lit is None else self.found.positions[lit.contains(self.found.positions)]
        )
        products = (terms @ coefficients.T) * (terms @ (coefficients if others is None else others).T)
        return products.mean(0).view(-1, 2).sum(1).clamp_min(0).sqrt()

    def disagreement(self) -> float:
        """The largest shift that the cameras need. Chance matches feign one, but not the same in two samples."""
        tolerance = 1.5 * _TIGHT
        found = self.matches(self.frames, self.rig, tolerance, _RAYS // 2)
        halves = (Disparities(*(part[first::2] for part in found)) for first in (0, 1))
        return float(self.size(*(self.consensus(half, tolerance) for half in halves)).max())


def _polish(search: _Search, exposure: Exposure, callback: Callback) -> None:
    """Refine cameras and particles in turn on the image energy, whose gradient says where each image belongs."""
    loop = AdaptiveSettings().start(search.rig, exposure, None, callback)
    loop.run(4)
    for _ in range(4):
        particles = loop.drawn
        if len(particles) < 500:
            return
        views = consult_views(loop.energy, particles)
        weights = calibration_weights(particles, views).amin(0).double()
        offsets = (
            measured_shapes(particles, views)[:, RIGHT:]
            .permute(2, 0, 1)
            .clamp(-1, 1)
            .transpose(0, 1)
            .flatten(1)
            .double()
        )
        step = search.corrections.solve(particles.positions, offsets, weights, TERMS[2], search.coefficients)
        search.coefficients = search.corrections.anchored(search.coefficients + step)
        loop.rig = loop.energy.rig = search.rig = search.corrections.rig(search.coefficients)
        if loop.particles.shapes is not None:  # the cameras have taken the images' shifts over
            loop.particles.shapes[:, RIGHT:] = 0
        if search.size(step).max() < _WORTH / 4:
            return
        loop.measure()
        loop.run(1)


def _correct(search: _Search, crowded: bool, callback: Callback) -> None:
    """Refine the cameras by the matches of ever narrower searches."""
    rig = search.rig
    wide = () if crowded and search.locked else (14.0, 9.0, 6.0, 4.0, 4.0, 2.5)
    tolerances = (*wide, *((2.0, 1.2, 1.2) if crowded else (2.5, 2.0, 1.5, 1.5)))
    for done, tolerance in enumerate(tolerances, 1):
        if search.within is None and tolerance <= 2.5 and (lit := search.lit):  # in the dark, all matches are chance
            search.within = padded(lit, 0.5, 20 * rig.voxel, rig.volume)
            search.count()
        search.attempt(search.consensus(search.matches(search.frames, search.rig, tolerance), tolerance), 1.005)
        callback(Event("calibration", done, len(tolerances), {"matches": search.excess}))


def _lowers_energy(given: Rig, corrected: Rig, exposure: Exposure) -> bool:
    """Whether the same few rounds leave less of the images unexplained with the `corrected` cameras."""
    loops = [AdaptiveSettings().start(rig, exposure, None, ignore) for rig in (given, corrected)]
    for loop in loops:
        loop.run(3)
    return loops[1].squares < loops[0].squares


def _failure(search: _Search) -> str:
    """What the matches say is wrong with the cameras; empty if nothing."""
    if (odd := search.odd_camera()) is not None:
        return (
            f"the other cameras agree with each other but not with camera {odd + 1}, and no correction helps: check "
            "its calibration and that it shows the same instants, or leave it out"
        )
    if search.locked or len(search.rig) < 3 or min(len(view) for view in search.frames[0]) < 20:
        return ""  # or too few matches to tell
    return (
        "the cameras' peaks meet no more often than by chance, and no correction helps: check that each "
        "camera has its own calibration (none swapped), the same instants, and the right volume"
    )


def self_calibrate(rig: Rig, exposures: Sequence[Exposure], callback: Callback = ignore) -> SelfCalibration:
    """Correct cameras that are up to about 10 pixels off, if the images of some frames call for it.

    Corrections are at most cubic over the volume. They hold nothing that all cameras agree on, so the world
    frame stays where the calibration put it.
    """
    crowded = exposures[0].crowded
    failure = ""
    frames = [[view.pixels for view in clear_peaks(exposure, crowded)] for exposure in exposures]
    search = _Search(rig, frames)
    at_first = search.excess
    met = search.locked * search.excess / max(sum(min(len(frame[0]), _RAYS) for frame in frames), 1)
    fine = met > _SOME and search.disagreement() < _WORTH * (1 if crowded else 4)
    if not fine or met < _MANY:
        step = search.corrections.zero()
        step[:, 0] = align_pairs(rig, frames)
        search.attempt(step, 1.1)
    if not fine or search.rig is not rig:
        _correct(search, crowded, callback)
    if not fine or search.rig is not rig or (met < _MANY and not crowded):
        failure = _failure(search)
    callback(Event("calibration", 1, 1))
    if failure:
        doubt(failure)
    elif crowded and search.locked and search.rig is not rig:
        _polish(search, exposures[0], callback)
    corrected = search.locked and bool(search.size(search.coefficients).max() > _WORTH)
    if corrected and search.excess < 2 * at_first:  # the matches alone do not prove it, as many of them are chance
        corrected = _lowers_energy(rig, search.rig, exposures[0])
    coefficients = search.coefficients * corrected
    shifts = search.size(coefficients)
    if shifts.max() > 3:
        doubt(
            f"the calibration was up to {shifts.max():.1f} pixels off and has been corrected; "
            "the field's position and scale still rest on it"
        )
    found = search.found
    before = found.offsets + search.corrections.terms(found.positions) @ search.coefficients.T
    before = before.view(len(before), len(rig), 2)
    return SelfCalibration(
        search.rig if corrected else rig,
        corrected,
        shifts,
        found.positions,
        before,
        found.offsets.view_as(before) if corrected else before,
        search.lit,
        failure,
    )
