"""Showing a run to people."""

from torchpiv.report.progress import ProgressBars

__all__ = ["ProgressBars"]
