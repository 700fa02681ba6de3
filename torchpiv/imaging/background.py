"""What a camera would show without its particles, from several of its frames."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpiv.imaging.ground import darkest, smooth_background
from torchpiv.imaging.lasting import lasting_part
from torchpiv.imaging.polarity import is_dark
from torchpiv.imaging.tiles import tiles

__all__ = ["brightness", "darkest", "smooth_background", "static_background"]


def static_background(frames: Sequence[Tensor], dark: bool | None = None) -> Tensor | None:
    """The part of one camera's `frames`, in time order, that never moves; None if there is none to speak of.

    A pixel shows the background when it is darkest, if a second frame agrees. Where none does, a particle may
    never have left, and only what is too wide or too long for one is kept. Saturated or flickering glare is NaN.
    `dark` says that the particles are darker than their ground; by default the frames tell.
    """
    if len(frames) < 3:
        return None
    frames = _levelled(frames)
    ordered = _sorted(frames)
    if dark is None:  # slow particles cancel from the change, and clutter may outvote them in the image itself
        change = (frames[0] - (ordered[len(frames) // 2] + ordered[~(len(frames) // 2)]) / 2).nan_to_num()
        dark = is_dark(change) or (not is_dark(-change) and is_dark(frames[0]))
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


def _levelled(frames: Sequence[Tensor]) -> list[Tensor]:
    """`frames` brought to the gain and the offset of the middle one."""
    frames = [frame.float() for frame in frames]
    middle = frames[len(frames) // 2]
    gained = [frame / brightness(frame, middle) for frame in frames]
    return [frame.sub_((frame[::4, ::4] - middle[::4, ::4]).nanmedian().nan_to_num()) for frame in gained]


def brightness(image: Tensor, static: Tensor) -> float:
    """How bright the `static` background is in `image`, which follows drifting or alternating light."""
    # Only coarse structure is lit; pixel-to-pixel patterns belong to the sensor.
    now, usual = (tiles(t, 8).mean(2).flatten() for t in (image + 0 * static, static + 0 * image))
    now, usual = (t - t.nanmedian() for t in (now, usual))
    lit = usual.minimum(now) > 3 * (now - usual).abs().nanmedian()
    gain = float((now[lit] / usual[lit]).median()) if lit.sum() > 0.02 * len(lit) else 1.0
    return 1.0 if abs(gain - 1) < 0.05 else min(max(gain, 0.2), 5.0)
