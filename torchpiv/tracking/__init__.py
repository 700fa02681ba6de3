"""Frames that help each other."""

from torchpiv.tracking.smoothing.smoother import smooth_tracks

__all__ = ["smooth_tracks"]
