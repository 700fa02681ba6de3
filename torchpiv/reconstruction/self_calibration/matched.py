"""The peaks that cameras are checked with, and copies of them that can only meet by chance."""

from collections.abc import Sequence

from torch import Tensor

from torchpiv.cameras import Rig
from torchpiv.imaging.exposure import Exposure
from torchpiv.imaging.filters import blur_for, smoothed
from torchpiv.imaging.peaks import Peaks, clear_of_noise, domed, find_peaks
from torchpiv.reconstruction.search.decoys import decoy_shifts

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


def decoy(rig: Rig, pixels: Sequence[Tensor]) -> list[Tensor]:
    """Each camera's peaks (P, 2) displaced, which keeps their density but breaks every match."""
    return [view - shift for view, shift in zip(pixels, decoy_shifts(rig), strict=True)]
