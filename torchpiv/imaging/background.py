"""The static background of a recording, and the smooth background of one image."""

from torchpiv.imaging.gain import brightness
from torchpiv.imaging.smooth_background import darkest, smooth_background
from torchpiv.imaging.static_background import static_background

__all__ = ["brightness", "darkest", "smooth_background", "static_background"]
