"""Grey-scale morphology: dilation, and openings with squares and with line segments."""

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
    """The opening of `image` (rows, columns): it removes bright structures that hold no square of this `radius`."""
    return dilated(_sweep(image, _square(radius), torch.minimum), radius)


def lines(image: Tensor, spacing: float) -> Tensor:
    """The largest opening of `image` (rows, columns) with a segment of any direction, 15 `spacing` pixels long."""
    found = torch.full_like(image, -math.inf)
    margin = math.ceil(spacing * 2**_DOUBLINGS)
    padded = torch.nn.functional.pad(image, (margin,) * 4, value=-math.inf)  # no line extends beyond the edge
    lengths = [spacing * 2**i for i in range(_DOUBLINGS)]
    for direction in range(_DIRECTIONS):
        angle = math.pi * direction / _DIRECTIONS
        shifts = [(round(length * math.sin(angle)), round(length * math.cos(angle))) for length in lengths]
        line = _sweep(_sweep(padded, shifts, torch.minimum), [(-a, -b) for a, b in shifts], torch.maximum)
        found = found.maximum(line[margin:-margin, margin:-margin])
    return found
