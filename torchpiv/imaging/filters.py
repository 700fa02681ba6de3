"""Smoothing images."""

import math

import torch
from torch import Tensor

from torchpiv.neighbors.blur import blur_


def smoothed(images: Tensor, width: float) -> Tensor:
    """`images` (..., rows, columns) under a Gaussian of standard deviation `width` pixels, with zeros beyond them."""
    reach = math.ceil(2.5 * width)
    taps = [math.exp(-0.5 * (step / width) ** 2) for step in range(-reach, reach + 1)]
    grid = images.reshape(-1, *images.shape[-2:], 1).clone(memory_format=torch.contiguous_format)
    return blur_(grid, tuple(tap / sum(taps) for tap in taps), (1, 2)).view(images.shape)


def blur_for(width: float) -> float:
    """The smoothing, in pixels, that leaves one maximum in a speckled particle image of this `width`."""
    return max(0.6 * width, 0.55)
