"""What an image would show without its particles, and how noisy it is."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpiv.core.backend import fused
from torchpiv.imaging.rendering import sharpened
from torchpiv.imaging.tiles import cuts, spread, tiles

_TILE = 32  # pixels
_DARKEST = 0.03  # the share of each tile that is taken as background however dense the seeding


def _ring(image: Tensor) -> Tensor:
    """The mean of each pixel's eight neighbours; infinite where one of the nine is missing."""
    wide = pad(image, (1, 1, 1, 1), value=math.inf)
    rows = wide[:-2] + wide[1:-1] + wide[2:]
    return ((rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:] - image) / 8).nan_to_num(math.inf, math.inf)


def darkest(image: Tensor, slack: float) -> tuple[Tensor, Tensor]:
    """Mean and variance (n, m) of the pixels of each tile whose neighbours are darkest, to within `slack`."""
    layout = cuts(image, _TILE)
    keep = max(2, int(_DARKEST * math.ceil(layout[0][1] * layout[1][1] / 3)))
    if fused(image):
        from torchpiv.kernels import background as kernel

        return kernel.darkest(image, layout, keep, slack)
    values, rings = tiles(image, _TILE), tiles(_ring(image), _TILE)
    bar = rings[..., ::3].topk(keep, largest=False).values[..., -1:]
    chosen = (rings <= bar + slack) & (rings < math.inf)
    count = chosen.sum(2)
    means = torch.where(chosen, values, 0).sum(2) / count
    return means, torch.where(chosen, values - means[..., None], 0).square().sum(2) / (count - 1)


def smooth_background(image: Tensor) -> tuple[Tensor, float]:
    """The slowly varying background of `image` (rows, columns), and its noise as a standard deviation.

    Pixels are sampled where their neighbours are darkest. That avoids particles even in a crowded
    image, and, as a pixel's own noise plays no part in choosing it, biases neither estimate.
    """
    background, noise = torch.zeros_like(image), 0.0
    for _ in range(2):  # the first pass takes out the slopes that would draw samples to a tile's edge
        means, variances = darkest(image - background, noise)
        background += spread(means, image.shape)
        noise = float(variances.nanmedian().nan_to_num().clamp_min(0).sqrt())
    return background, noise


def static_background(frames: Sequence[Tensor]) -> Tensor | None:
    """The part of one camera's `frames`, in time order, that never moves; None if there is none to speak of.

    Fine detail counts as static if the first frame shares nearly as much of it with the last frame as
    with the middle one. Slow particles fail that test, and so are not mistaken for background. Glare
    that would hide or mimic particles is NaN.
    """
    if len(frames) < 3:
        return None
    first, middle, last = (_detail(frames[i]) for i in (0, len(frames) // 2, -1))
    near, far = float((first * middle).mean()), float((first * last).mean())
    lasting = far > 0.1 * float(first.square().mean()) and far > 0.8 * near
    if not lasting or all(torch.equal(frames[0], frame) for frame in frames[1:]):
        return None
    ordered = torch.stack(list(frames), -1).sort(-1).values
    darker = ordered[..., : (len(frames) + 1) // 2]  # holds no particles
    static = darker.mean(-1)
    return static.masked_fill(_glare(static, darker[..., -1] - darker[..., 0]), math.nan)


def brightness(image: Tensor, static: Tensor) -> float:
    """How bright the `static` background is in `image`, which follows drifting or alternating light."""
    # Only coarse structure is lit; pixel-to-pixel patterns belong to the sensor.
    now, usual = (tiles(t, 8).mean(2).flatten() for t in (image + 0 * static, static + 0 * image))
    now, usual = (t - t.nanmedian() for t in (now, usual))
    lit = usual > 3 * (now - usual).abs().nanmedian()
    gain = float((now[lit] / usual[lit]).median()) if lit.sum() > 0.02 * len(lit) else 1.0
    return 1.0 if abs(gain - 1) < 0.05 else min(max(gain, 0.2), 5.0)


def _glare(static: Tensor, flicker: Tensor) -> Tensor:
    """Where the background is far brighter than elsewhere and flickers, or is saturated."""
    light, unrest = (tiles(image, 8).nanmean(2) for image in (static, flicker))
    typical = light.nanmedian()
    bright = light > typical + 4 * (light - typical).abs().nanmedian()
    restless = spread((bright & (unrest > 2.5 * unrest.nanmedian())).to(static.dtype), static.shape) > 0
    return restless | ((static == static.nan_to_num().max()) & (flicker == 0))


def _detail(image: Tensor) -> Tensor:
    """What blurring removes from an image."""
    return (image - sharpened(image, -1 / 3))[1:-1, 1:-1].nan_to_num()
