"""What a camera would show without its particles, from several of its frames."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpiv.imaging.gain import brightness, levelled
from torchpiv.imaging.ground import darkest, smooth_background
from torchpiv.imaging.lasting import lasting_part
from torchpiv.imaging.polarity import estimate_polarity

__all__ = ["brightness", "darkest", "smooth_background", "static_background"]


def static_background(frames: Sequence[Tensor], dark: bool | None = None) -> Tensor | None:
    """The part of one camera's `frames`, in time order, that never moves; None if there is none to speak of.

    A pixel shows the background when it is darkest, if a second frame agrees. Where none does, a particle may
    never have left, and only what is too wide or too long for one is kept. Saturated or flickering glare is NaN.
    `dark` says that the particles are darker than their ground; by default the frames tell.
    """
    if len(frames) < 3:
        return None
    dark = estimate_polarity(frames).dark if dark is None else dark
    frames = levelled(frames)
    ordered = _sorted(frames)
    if dark:
        frames, ordered = [-frame for frame in frames], [-frame for frame in reversed(ordered)]
    static = lasting_part(frames, ordered)
    return static if static is None or not dark else -static


def _sorted(frames: Sequence[Tensor]) -> list[Tensor]:
    """Each pixel's values in ascending order. For so few, exchanges are several times quicker than `sort`."""
    ordered, spare = [frame.clone() for frame in frames], torch.empty_like(frames[0])
    for last in range(1, len(ordered)):
        for i in range(last, 0, -1):
            low = torch.minimum(ordered[i - 1], ordered[i], out=spare)
            torch.maximum(ordered[i - 1], ordered[i], out=ordered[i])
            ordered[i - 1], spare = low, ordered[i - 1]
    return ordered
