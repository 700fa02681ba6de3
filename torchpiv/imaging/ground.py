"""The smooth ground that one image's particles stand on, and how noisy it is."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchpiv.core.backend import fused
from torchpiv.imaging.tiles import cuts, spread, tile_means, tiles, varying

_TILE = 32  # pixels
_DARKEST = 0.03  # the share of each tile that is taken as background however dense the seeding
_SPARSE = 0.05  # the share of pixels that particles may cover for the rest to outweigh them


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
        if variances.nanmedian() == 0:
            variances = variances[varying(image, _TILE)]
        noise = float(variances.nanmedian().nan_to_num().clamp_min(0).sqrt())
    return _centred(image, background, noise)


def _centred(image: Tensor, background: Tensor, noise: float) -> tuple[Tensor, float]:
    """Move `background` and `noise` to the mode of the pixels, if most of them show no particle.

    Where neighbours share their noise, the darkest are darker and calmer than the background really is.
    """
    values = tiles((image - background)[::2, ::2], _TILE // 2)
    covered = (values > 10 * noise).count_nonzero(2) / values.shape[2]
    if not noise or covered.mean() > _SPARSE:
        return background, noise
    means, wider = torch.zeros_like(values[..., :1]), noise
    for _ in range(4):
        near = (values - means).abs() < 3 * wider
        count = near.sum(2, keepdim=True)
        means = torch.where(near, values, 0).sum(2, keepdim=True) / count
        squares = torch.where(near, values - means, 0).square().sum(2, keepdim=True) / (count - 1)
        wider = float(squares.nanmedian().nan_to_num().sqrt())
    above, below = (int((sign * (values - means) > wider).sum()) for sign in (1, -1))
    # The wings of many particles skew the values. Of clipped noise, the window narrows to the one common value.
    if above > 1.5 * below or wider < 0.5 * noise:
        return background, noise
    # A densely seeded region keeps its estimate, however much of the sensor around it is unlit.
    seeded = avg_pool2d(covered[None], 5, 1, 2, count_include_pad=False)[0] > 2 * _SPARSE
    return background + spread(means[..., 0].masked_fill(seeded, 0), image.shape), wider


def local_noise(image: Tensor) -> Tensor:
    """For tiles (n, m) of a finite `image` without background, the deviation of its negative half.

    That half holds noise and flicker, but no particles.
    """
    return (2 * tile_means(image[::2].clamp_max(0).square_(), _TILE // 2)).sqrt()
