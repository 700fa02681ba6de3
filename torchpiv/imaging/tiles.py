"""Statistics over square tiles of an image."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate

TILE = 16  # pixels: the side of a tile that holds a whole particle image and some of its background
SAMPLED_ROWS = 64  # enough for the statistics of a whole image
STRIDE = 4  # pixels between the samples of a median or a mean, which need not read every pixel


def sampled(image: Tensor) -> Tensor:
    """Every `STRIDE`-th row and column of `image`."""
    return image[::STRIDE, ::STRIDE]


def cuts(image: Tensor, size: int) -> list[tuple[Tensor, int]]:
    """Along each axis of `image`: where tiles of about `size` a side start, evenly spread, and their side."""
    found = []
    for length in image.shape:
        count = max(1, length // size)
        side = length // count
        found.append((torch.arange(count, device=image.device) * (length - side) // max(count - 1, 1), side))
    return found


def _trimmed(image: Tensor, axis: int, starts: Tensor, side: int) -> Tensor:
    """`image` without the pixels that lie between tiles along `axis`."""
    if len(starts) * side == image.shape[axis]:
        return image
    return image.index_select(axis, (starts[:, None] + torch.arange(side, device=image.device)).flatten())


def tiles(image: Tensor, size: int) -> Tensor:
    """Cut `image` (rows, columns) into (n, m, pixels) tiles; see `cuts`."""
    (tops, height), (lefts, width) = cuts(image, size)
    image = _trimmed(_trimmed(image, 0, tops, height), 1, lefts, width)
    return image.unflatten(1, (-1, width)).unflatten(0, (-1, height)).transpose(1, 2).flatten(2)


def reduced(image: Tensor, size: int, reduce: Callable[[Tensor, int], Tensor]) -> Tensor:
    """The mean, maximum or minimum (n, m) of `tiles`, one axis at a time, which spares gathering each tile's pixels."""
    for starts, side in cuts(image, size):
        image = reduce(_trimmed(image, 0, starts, side).unflatten(0, (-1, side)), 1).T
    return image


def tile_means(image: Tensor, size: int) -> Tensor:
    """The means (n, m) of `tiles`."""
    return reduced(image, size, torch.mean)


def spread(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Interpolate one value for each tile, (n, m), to every pixel. NaN tiles take the median."""
    values = torch.where(values.isnan(), values.nanmedian().nan_to_num(), values)
    return interpolate(values[None, None], tuple(shape), mode="bilinear")[0, 0]


def look_up(values: Tensor, shape: tuple[int, ...], pixels: Tensor) -> Tensor:
    """What `spread` makes of `values` (..., n, m) at `pixels` (..., P, 2), as (column, row), of images of `shape`."""
    grid = (2 * pixels.nan_to_num().to(values.dtype) + 1) / values.new_tensor([shape[-1], shape[-2]]) - 1
    maps = values.reshape(-1, 1, *values.shape[-2:])
    found = grid_sample(maps, grid.reshape(len(maps), 1, pixels.shape[-2], 2), "bilinear", "border", False)
    return found.view(pixels.shape[:-1])
