"""Particle images: backgrounds, peaks, blobs and rendering."""

from torchpiv.imaging.blobs import GaussianBlobs, LensBlobs
from torchpiv.imaging.exposure import Exposure, ImageSettings, prepare
from torchpiv.imaging.peaks import Peaks, find_peaks
from torchpiv.imaging.rendering import misfit, render

__all__ = [
    "Exposure",
    "GaussianBlobs",
    "ImageSettings",
    "LensBlobs",
    "Peaks",
    "find_peaks",
    "misfit",
    "prepare",
    "render",
]
