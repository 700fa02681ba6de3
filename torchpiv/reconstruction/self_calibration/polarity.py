"""Choosing between bright and dark particles by which lets the cameras agree.

Clutter can outnumber the particles of one image, but only particles meet in all views more often than decoys do.
"""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from torchpiv.cameras import Rig
from torchpiv.errors import InputError
from torchpiv.imaging.background import static_background
from torchpiv.imaging.exposure import prepare
from torchpiv.imaging.filters import smoothed
from torchpiv.reconstruction.self_calibration.disparity import Frames, find_disparities
from torchpiv.reconstruction.self_calibration.matched import clear_peaks, decoy

_TOLERANCES = (1.0, 4.0)  # pixels: for a good calibration, and for one that is still to be corrected
_SIGNIFICANT = 4.0  # standard deviations by which an answer must beat chance, and the images' own answer
_RAYS = 2000  # from each frame, at most
_SURROUNDINGS = 4.0  # pixels: the Gaussian mean against which a peak's contrast is taken


def agreed_polarity(rig: Rig, recorded: Sequence[Sequence[Tensor]], guess: Sequence[bool]) -> tuple[bool, ...]:
    """For each camera, whether its particles are dark.

    `recorded` holds a few images (rows, columns) of each camera, of the same instants. The `guess` from their
    statistics competes with all bright, all dark, and itself with one or two cameras changed. It stands unless one of
    those has significantly more `agreement`.
    """
    peaks = [{dark: _peaks(images, dark) for dark in (False, True)} for images in recorded]
    guess = tuple(guess)
    pairs = combinations_with_replacement(range(len(guess)), 2)
    changed = [tuple(dark != (k in pair) for k, dark in enumerate(guess)) for pair in pairs]
    scores = {}
    for answer in dict.fromkeys([guess, (False,) * len(guess), (True,) * len(guess), *changed]):
        views = [own[dark] for own, dark in zip(peaks, answer, strict=True)]
        scores[answer] = agreement(rig, list(zip(*views, strict=True)))
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] > max(scores[guess], 0) + _SIGNIFICANT else guess


def agreement(rig: Rig, frames: Frames) -> float:
    """The excess of m matches in all views over d of decoys, in standard deviations: (m - d) / sqrt(m + d + 1)."""
    frames = [frame for frame in frames if all(len(view) for view in frame)]
    if not frames:
        return 0.0
    scores = []
    for tolerance in _TOLERANCES:
        # More peaks than this would put one by chance into most circles of the search.
        brightest = int(float(rig.limits.prod(1).min()) / (4 * math.pi * tolerance**2))
        matches, by_chance = (
            len(find_disparities(rig, peaks, tolerance, brightest, _RAYS).positions)
            for peaks in (frames, [decoy(rig, frame) for frame in frames])
        )
        scores.append((matches - by_chance) / math.sqrt(matches + by_chance + 1))
    return max(scores)


def _peaks(images: Sequence[Tensor], dark: bool) -> list[Tensor]:
    """The peaks (P, 2) of each of one camera's `images`, the brightest first, if its particles are `dark` or not.

    Under the wrong answer the static background holds the particles of other frames. Subtracting it leaves peaks of
    the opposite sign in their places, which meet in all views. So a peak only counts if the recorded image has at
    least half of its contrast too.
    """
    static = static_background(images, dark)
    found = []
    for image in images:
        try:
            exposure = prepare([image], static=[static], dark=[dark])
        except InputError:  # under the wrong answer there may be no particles
            found.append(image.new_empty(0, 2))
            continue
        pixels = clear_peaks(exposure)[0].pixels
        recorded = (image - image.nanmedian()) / exposure.scales * (-1 if dark else 1)
        both = torch.stack([recorded, exposure.images[0]]).nan_to_num()
        column, row = pixels.round().long().T
        own, subtracted = (both - smoothed(both, _SURROUNDINGS))[:, row, column]
        found.append(pixels[own > subtracted / 2])
    return found
