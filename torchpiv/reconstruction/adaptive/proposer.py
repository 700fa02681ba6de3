"""The adaptive loop's search of its residuals, for candidates and for decoys."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.cameras import Rig
from torchpiv.core import Volume
from torchpiv.imaging.exposure import Exposure
from torchpiv.imaging.filters import blur_for, smoothed
from torchpiv.imaging.peaks import Peaks, clear_of_noise, domed, find_peaks
from torchpiv.imaging.rendering import sharpened
from torchpiv.reconstruction.adaptive.decoys import sampled
from torchpiv.reconstruction.adaptive.state import State
from torchpiv.reconstruction.adaptive.thresholds import Thresholds
from torchpiv.reconstruction.cloud import Cloud
from torchpiv.reconstruction.energy import ImageEnergy
from torchpiv.reconstruction.search.proposal import camera_order, choose
from torchpiv.reconstruction.search.triangulation import Candidates, triangulate

_SHARPEST = 2.0  # times a blob's variance: more splits no further blobs
_AMPLIFIED = 0.02  # of the level, that the sharpening times the noise may reach
_KEENER = 0.2  # than the energy's own filter, as a search may risk false peaks
_GATE = 4 / 3  # tolerances between a ray's image and a peak, whose errors add
_CLEAR = 3.0  # deviations of the noise
_USES = 3  # candidates that one peak may serve: with more cameras than two, their views sort them out
_FIRST_SHARE = 0.6  # of its dimmest peak that a candidate starts with, as rivals may share the peak
_SPARSE = 0.006  # peaks per pixel below which a match that lacks one view is rarely chance
_SHARP = 1.2  # pixels: the widest blob whose peak the plain tolerance suits
_STRAY = 3.5  # deviations of a blob's place that a loose search allows
_LOOSE_COVER = 0.06  # the share of the image that the circles around a loose search's peaks may cover
_DECOY_RAYS, _DECOY_MATCHES = 4000, 1000  # enough to count ghosts by
_FEW_GHOSTS = 4  # that one decoy stands for, unless the images are large


class Leftovers(NamedTuple):
    """What a round starts from: the `residuals` (K, rows, columns) of `cloud` under `energy`, and its thresholds."""

    energy: ImageEnergy
    cloud: Cloud
    residuals: Tensor
    thresholds: Thresholds


class Proposer:
    """Finds the peaks of one frame's residuals, and where they meet within `tolerance` pixels."""

    def __init__(self, exposure: Exposure, rig: Rig, tolerance: float) -> None:
        self.exposure, self.tolerance, self.masked = exposure, tolerance, None
        if (exposure.pixels < rig.limits.prod(1)).any():  # a peak cannot be placed next to a mask either
            self.masked = sharpened(exposure.images.isnan().float(), -0.25) > 0

    def peaks(self, left: Leftovers) -> list[Peaks]:
        """Crowded residuals are sharpened as far as the noise allows, to split their blobs; others are smoothed."""
        (energy, cloud, residuals, thresholds), noise = left, self.exposure.noise
        level, width = thresholds
        if self.exposure.crowded:
            a = min(_SHARPEST * width**2, _AMPLIFIED * level / (float(noise.max()) + 1e-9), energy.sharpen + _KEENER)
            # What the filter does to a blob's peak, and to white noise.
            response, louder = (1 + 2 * a * (1 - math.exp(-0.5 / width**2))) ** 2, (1 + 2 * a) ** 2 + 2 * a * a
            if energy.clipped is None:
                images = energy.rest(energy.spots(cloud), a)
            else:
                images = sharpened(domed(residuals, energy.clipped), a)
        else:
            images = smoothed(domed(residuals, energy.clipped), blur_for(width))
            response, louder = 1 / (1 + (blur_for(width) / width) ** 2), 1.0
        peaks = find_peaks(images, (_CLEAR * louder * noise).clamp_min(thresholds.peak * response))
        if cloud.looks is not None or not self.exposure.crowded:
            peaks = clear_of_noise(images, peaks, _CLEAR)
        return [Peaks(view.pixels, view.heights / response) for view in peaks]

    def __call__(self, left: Leftovers, state: State, rounds: int, box: Volume) -> Cloud:
        """Candidates and decoys within `box`, after so many `rounds`. Settles `state.spare` and `stride`."""
        rig, peaks, areas = left.energy.rig, self.peaks(left), self.exposure.pixels.tolist()
        crowding = max(len(view.heights) / area for view, area in zip(peaks, areas, strict=True))
        state.spare |= int(len(rig) > 3 and crowding < _SPARSE and state.mature(rounds))
        width = left.thresholds.width
        tolerance, order = self.tolerance * max(1, width / _SHARP), camera_order(rig, rounds)
        loose = _STRAY * state.variety.shift * width * (left.cloud.looks is not None)
        if loose > tolerance and (rounds + rounds // len(rig)) % 2:  # ragged blobs meet badly, but bright ones are few
            tolerance, most = loose, int(_LOOSE_COVER * min(areas) / (math.pi * loose**2))
            peaks = [view.brightest(most) for view in peaks]

        def search(pixels: list[Tensor], order: list[int]) -> Candidates:
            return triangulate(rig, pixels, tolerance, order, state.spare, _GATE * tolerance, box, self.masked)

        pixels, shifts = [view.pixels for view in peaks], left.energy.decoy_shifts
        real = search(pixels, order)
        enough = max(1, len(pixels[0]) // _DECOY_RAYS, min(_FEW_GHOSTS, len(real.errors) // _DECOY_MATCHES))
        stride = state.stride = state.stride or enough
        assert shifts is not None
        some = sampled(pixels[0], stride).nonzero()[:, 0]
        moved = [view - shift for view, shift in zip([pixels[0][some], *pixels[1:]], shifts, strict=True)]
        false = search(moved, order if stride <= _FEW_GHOSTS else camera_order(rig, len(rig) * rounds))
        false.peaks[:, 0] = torch.cat([some, some.new_tensor([-2, -1])])[false.peaks[:, 0]]
        fair = (false.peaks[:, 0] >= 0) | sampled(rig.cameras[0](false.positions) + shifts[0], stride)
        both = Candidates(*(torch.cat([a, b[fair]]) for a, b in zip(real, false, strict=True)))
        chosen, heights = choose(both, peaks, uses=_USES if len(rig) > 2 else 1)
        return Cloud(both.positions[chosen], heights * _FIRST_SHARE, chosen >= len(real.errors))
