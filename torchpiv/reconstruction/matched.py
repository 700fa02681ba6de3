"""Particles from peaks alone, for images that Gaussian blobs do not describe.

With streaks, glare and particles of many sizes, the residual cannot expose a ghost. Instead, the same
search is run on peaks that were moved so that they cannot belong together, and only matches so good
that this decoy has almost none like them are kept.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpiv.cameras import Rig
from torchpiv.core import Particles
from torchpiv.imaging.exposure import Exposure
from torchpiv.imaging.peaks import Peaks, find_peaks
from torchpiv.imaging.rendering import sharpened
from torchpiv.imaging.tiles import spread, tiles
from torchpiv.neighbors.claims import claim
from torchpiv.reconstruction.proposal import camera_order
from torchpiv.reconstruction.triangulation import Candidates, triangulate

_FALSE_SHARE = 0.08  # of the accepted matches that chance may account for
_MOST_PEAKS = 0.008  # per pixel: among more, the dimmest match by chance too often to be of use
_DECOY_SHIFT = 7.0  # pixels: enough to break a match, too little to change how many peaks are in reach


def clear_peaks(exposure: Exposure, crowded: bool = False) -> list[Peaks]:
    """Each camera's peaks that stand out from their surroundings, the brightest first.

    Unless the images are `crowded`, they are smoothed so that a ragged particle has one peak.
    """
    images = exposure.images.nan_to_num()
    if crowded:
        peaks = find_peaks(images, (5 * exposure.noise).clamp_min(0.2))
    else:
        for _ in range(1 + int(exposure.widths.mean() > 1)):
            images = sharpened(images, -0.2)
        # The lower half of the values holds noise and flicker, but no particles.
        lows = [spread(tiles(image, 32).clamp_max(0).square().mean(2), image.shape) for image in images]
        floors = 5 * (2 * torch.stack(lows)).sqrt().maximum(exposure.noise[:, None, None] / 2).clamp_min(0.002)
        peaks = []
        for view, floor in zip(find_peaks(images, floors.amin((1, 2))), floors, strict=True):
            column, row = view.pixels.round().long().T
            clear = view.heights > floor[row, column]
            peaks.append(Peaks(view.pixels[clear], view.heights[clear]))
    orders = [view.heights.argsort(descending=True, stable=True) for view in peaks]
    return [Peaks(view.pixels[order], view.heights[order]) for view, order in zip(peaks, orders, strict=True)]


def decoy(pixels: Sequence[Tensor], turn: int = 0) -> list[Tensor]:
    """Each camera's peaks moved in another direction, which keeps their density but breaks every match."""
    angles = [2.4 * k * (k + 1) / 2 + 1.1 * turn + 1 for k in range(len(pixels))]
    shifts = [(_DECOY_SHIFT * math.cos(a), _DECOY_SHIFT * math.sin(a)) for a in angles]
    return [
        view + view.new_tensor(shift) * (1 + k / 3) for k, (view, shift) in enumerate(zip(pixels, shifts, strict=True))
    ]


def _ranked(rig: Rig, pixels: Sequence[Tensor], tolerance: float, spare: int, turns: int) -> tuple[Candidates, Tensor]:
    """Matches that share no peak, and the logarithm of how often chance would do as well, ascending."""
    found = [triangulate(rig, pixels, tolerance, camera_order(rig, turn), spare) for turn in range(turns)]
    positions, peaks, errors = (torch.cat(parts) for parts in zip(*found, strict=True))
    used = peaks >= 0
    # The nth brightest peak has n rivals that are as good; a missing view constrains nothing.
    areas = rig.limits.prod(1)
    rivals = torch.where(used, (peaks + 30).log() - areas.log(), 0).sum(1)
    costs = rivals + (2 * used.sum(1) - 3) * (2 * errors + 0.4).log()
    order = costs.argsort(stable=True)
    order = order[claim(peaks, costs)[order]]
    return Candidates(positions[order], peaks[order], errors[order]), costs[order]


def credible_matches(rig: Rig, pixels: Sequence[Tensor], tolerance: float, spare: int = 0) -> Candidates:
    """The matches between `pixels`, each camera's brightest first, that chance does not explain."""
    turns = 3 if spare else 1  # the two leading cameras must both see a particle
    real, costs = _ranked(rig, pixels, tolerance, spare, turns)
    chance = torch.cat([_ranked(rig, decoy(pixels, turn), tolerance, spare, turns)[1] for turn in range(2)])
    false = torch.searchsorted(chance.sort().values, costs, right=True) / 2
    passing = (false + 0.25 <= _FALSE_SHARE * torch.arange(1, len(costs) + 1, device=costs.device)).nonzero()
    count = int(passing[-1]) + 1 if len(passing) else 0
    return Candidates(*(part[:count] for part in real))


def match_peaks(rig: Rig, peaks: Sequence[Peaks], tolerance: float) -> Particles:
    """Particles from each camera's `peaks`, brightest first: those in all views, then those in all but one."""
    particles = Particles(rig.probes[:0], peaks[0].heights[:0])
    most = int(_MOST_PEAKS * rig.limits.prod(1).min())
    for spare in range(1 + (len(rig) > 3)):
        found = credible_matches(rig, [view.pixels[:most] for view in peaks], 1.5 * tolerance, spare)
        heights, rest = [], []
        for view, used in zip(peaks, found.peaks.T, strict=True):
            heights.append(torch.nn.functional.pad(view.heights, (0, 2), value=math.nan)[used])
            free = torch.ones_like(view.heights, dtype=torch.bool).scatter(0, used[used >= 0], False)
            rest.append(Peaks(view.pixels[free], view.heights[free]))
        particles, peaks = particles.joined(Particles(found.positions, torch.stack(heights).nanmean(0))), rest
    return particles
