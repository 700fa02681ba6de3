"""Showing a run to people."""

from torchpiv.report.progress import ProgressBars
from torchpiv.report.tensorboard import TensorBoard

__all__ = ["ProgressBars", "TensorBoard"]
