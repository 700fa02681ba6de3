"""The former home of `local_noise`."""

from torchpiv.imaging.smooth_background import local_noise

__all__ = ["local_noise"]
