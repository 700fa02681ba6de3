"""Following the light's gain and the sensor's offset from frame to frame."""

from collections.abc import Sequence

from torch import Tensor

from torchpiv.imaging.tiles import tiles


def levelled(frames: Sequence[Tensor]) -> list[Tensor]:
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
