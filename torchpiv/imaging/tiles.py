"""Statistics over square tiles of an image."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate


def cuts(image: Tensor, size: int) -> list[tuple[Tensor, int]]:
    """Along each axis of `image`: where tiles of about `size` a side start, evenly spread, and their side."""
    found = []
    for length in image.shape:
        count = max(1, length // size)
        side = length // count
        found.append((torch.arange(count, device=image.device) * (length - side) // max(count - 1, 1), side))
    return found


def tiles(image: Tensor, size: int) -> Tensor:
    """Cut `image` (rows, columns) into (n, m, pixels) tiles; see `cuts`."""
    for axis, (starts, side) in enumerate(cuts(image, size)):
        if len(starts) * side < image.shape[axis]:
            image = image.index_select(axis, (starts[:, None] + torch.arange(side, device=image.device)).flatten())
    n, m = (max(1, length // size) for length in image.shape)
    return image.unflatten(1, (m, -1)).unflatten(0, (n, -1)).transpose(1, 2).flatten(2)


def tile_means(image: Tensor, size: int) -> Tensor:
    """The means (n, m) of `tiles`, without copying the pixels."""
    for starts, side in cuts(image, size):
        if len(starts) * side < len(image):
            image = image.index_select(0, (starts[:, None] + torch.arange(side, device=image.device)).flatten())
        image = image.unflatten(0, (-1, side)).mean(1).T
    return image


def spread(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Interpolate one value for each tile, (n, m), to every pixel. NaN tiles take the median."""
    values = torch.where(values.isnan(), values.nanmedian().nan_to_num(), values)
    return interpolate(values[None, None], tuple(shape), mode="bilinear")[0, 0]
