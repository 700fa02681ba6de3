"""Particle images: backgrounds, peaks, the optical transfer function and rendering."""

from torchpiv.imaging.exposure import Exposure, ImageSettings, prepare
from torchpiv.imaging.otf import GaussianBlobs, GaussianOTF, LensBlobs, LensOTF
from torchpiv.imaging.peaks import Peaks, find_peaks
from torchpiv.imaging.rendering import misfit, render

__all__ = [
    "Exposure",
    "GaussianBlobs",
    "GaussianOTF",
    "ImageSettings",
    "LensBlobs",
    "LensOTF",
    "Peaks",
    "find_peaks",
    "misfit",
    "prepare",
    "render",
]
