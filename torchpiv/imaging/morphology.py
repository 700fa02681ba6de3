"""Running minima and maxima of images, and what they leave of structures that are narrow in every direction."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_DIRECTIONS = 32  # enough to stay within a pixel of any thin line
_DOUBLINGS = 4  # a line is tested at 2^4 points


def _sweep(image: Tensor, shifts: Sequence[tuple[int, int]], pick: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Replace each pixel by `pick` of itself and the one each (row, column) shift away, in turn."""
    image = image.clone()
    for shift in shifts:
        if all(abs(step) < length for step, length in zip(shift, image.shape, strict=True)):
            here = tuple(slice(max(-step, 0), -step if step > 0 else None) for step in shift)
            there = tuple(slice(max(step, 0), step if step < 0 else None) for step in shift)
            image[here] = pick(image[here], image[there])
    return image


def _square(radius: int) -> list[tuple[int, int]]:
    """Shifts whose sums fill a square."""
    steps: list[int] = []
    while sum(steps) < radius:
        steps.append(min(sum(steps) + 1, radius - sum(steps)))
    return [shift for step in steps for shift in ((step, 0), (-step, 0), (0, step), (0, -step))]


def dilated(image: Tensor, radius: int) -> Tensor:
    """The maximum of `image` (rows, columns), which may be a mask, within `radius` pixels along each axis."""
    return _sweep(image, _square(radius), torch.maximum)


def opened(image: Tensor, radius: int) -> Tensor:
    """`image` (rows, columns) without the bright structures that do not hold a square of this `radius`."""
    return dilated(_sweep(image, _square(radius), torch.minimum), radius)


def lines(image: Tensor, spacing: float) -> Tensor:
    """`image` (rows, columns) without the bright structures that are under 15 `spacing` pixels long."""
    found = torch.full_like(image, -math.inf)
    margin = math.ceil(spacing * 2**_DOUBLINGS)
    wide = torch.nn.functional.pad(image, (margin,) * 4, value=-math.inf)  # no line is completed beyond the edge
    for turn in range(_DIRECTIONS):
        angle = math.pi * turn / _DIRECTIONS
        lengths = [spacing * 2**i for i in range(_DOUBLINGS)]
        shifts = [(round(length * math.sin(angle)), round(length * math.cos(angle))) for length in lengths]
        line = _sweep(_sweep(wide, shifts, torch.minimum), [(-a, -b) for a, b in shifts], torch.maximum)
        found = found.maximum(line[margin:-margin, margin:-margin])
    return found
