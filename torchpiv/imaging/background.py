"""What a camera would show without its particles: the static background of a recording, and an image's smooth one."""

from torchpiv.imaging.gain import brightness
from torchpiv.imaging.smooth_background import darkest, smooth_background
from torchpiv.imaging.static_background import static_background

__all__ = ["brightness", "darkest", "smooth_background", "static_background"]
