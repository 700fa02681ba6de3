"""Statistics over square tiles of an image."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate


def tiles(image: Tensor, size: int) -> Tensor:
    """Cut `image` (rows, columns) into (n, m, pixels) tiles of about `size` a side, evenly spread."""
    for axis in (0, 1):
        length = image.shape[axis]
        count = max(1, length // size)
        side = length // count
        if count * side < length:
            starts = torch.arange(count, device=image.device) * (length - side) // max(count - 1, 1)
            image = image.index_select(axis, (starts[:, None] + torch.arange(side, device=image.device)).flatten())
    n, m = (max(1, length // size) for length in image.shape)
    return image.unflatten(1, (m, -1)).unflatten(0, (n, -1)).transpose(1, 2).flatten(2)


def spread(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Interpolate one value for each tile, (n, m), to every pixel. NaN tiles take the median."""
    values = torch.where(values.isnan(), values.nanmedian().nan_to_num(), values)
    return interpolate(values[None, None], tuple(shape), mode="bilinear")[0, 0]
