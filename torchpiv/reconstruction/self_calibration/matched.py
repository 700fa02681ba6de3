"""The peaks that cameras are checked with, and copies of them that can only meet by chance."""

import math
from collections.abc import Sequence

from torch import Tensor

from torchpiv.imaging.exposure import Exposure
from torchpiv.imaging.filters import blur_for, smoothed
from torchpiv.imaging.peaks import Peaks, clear_of_noise, domed, find_peaks

_DECOY_SHIFT = 7.0  # pixels: enough to break a match, too little to change how many peaks are in reach
_FAINTEST = 0.03  # of a typical particle


def clear_peaks(exposure: Exposure, crowded: bool = False) -> list[Peaks]:
    """Each camera's peaks that stand out from their surroundings, the brightest first.

    Unless the images are `crowded`, they are smoothed so that a ragged particle has one peak.
    """
    images = domed(exposure.images.nan_to_num(), exposure.clipped)
    if crowded:
        peaks = find_peaks(images, (5 * exposure.noise).clamp_min(0.2))
    else:
        images = smoothed(images, blur_for(float(exposure.widths.mean())))
        peaks = clear_of_noise(images, find_peaks(images, (2.5 * exposure.noise).clamp_min(_FAINTEST)), 5)
    return [view.brightest() for view in peaks]


def decoy(pixels: Sequence[Tensor], turn: int = 0) -> list[Tensor]:
    """Each camera's peaks moved in another direction, which keeps their density but breaks every match."""
    angles = [2.4 * k * (k + 1) / 2 + 1.1 * turn + 1 for k in range(len(pixels))]
    shifts = [(_DECOY_SHIFT * math.cos(a), _DECOY_SHIFT * math.sin(a)) for a in angles]
    return [
        view + view.new_tensor(shift) * (1 + k / 3) for k, (view, shift) in enumerate(zip(pixels, shifts, strict=True))
    ]
