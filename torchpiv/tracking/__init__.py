"""Lagrangian particle tracking: frames that help each other."""

from torchpiv.tracking.sequence.prediction import MotionPrior, Prediction
from torchpiv.tracking.smoothing.smoother import smooth_tracks

__all__ = ["MotionPrior", "Prediction", "smooth_tracks"]
