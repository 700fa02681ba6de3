"""Whether a camera's particles are brighter than their background, or darker as in shadow images."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.imaging.clipping import clipped_amplitude
from torchpiv.imaging.gain import levelled
from torchpiv.imaging.tiles import TILE, reduced, tile_means

_SIGNIFICANT = 2.5  # standard deviations of a sign test


class Votes(NamedTuple):
    """How many tiles of an image hold something `dark`, and how many something `bright`."""

    dark: int
    bright: int

    @property
    def verdict(self) -> bool | None:
        """True for dark and False for bright, if that side has twice the votes and passes a sign test; else None."""
        lead = abs(self.dark - self.bright)
        if lead > max(min(self), _SIGNIFICANT * math.sqrt(self.dark + self.bright)):
            return self.dark > self.bright
        return None


class Polarity(NamedTuple):
    """Whether a camera's particles seem `dark`, and whether its images are `decisive` about that."""

    dark: bool
    decisive: bool


def median_of_three(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """Element by element; several times quicker than `torch.median`."""
    return c.clamp(a.minimum(b), a.maximum(b))


def count_votes(image: Tensor) -> Votes:
    """A tile of `image` (rows, columns) votes if it reaches twice as far from its mean one way as the other.

    It must also reach further than the median tile's whole range, so that noise has no vote. A median filter along
    the rows removes hot and dead pixels first.
    """
    values = median_of_three(image[:, :-2], image[:, 1:-1], image[:, 2:])
    means = tile_means(values, TILE)
    up = reduced(values, TILE, torch.amax) - means
    down = means - reduced(values, TILE, torch.amin)
    least = max(float((up + down).nanmedian().nan_to_num()), 3 * clipped_amplitude(image))
    return Votes(
        dark=int((down > (2 * up).clamp_min(least)).sum()),
        bright=int((up > (2 * down).clamp_min(least)).sum()),
    )


def is_dark(image: Tensor) -> bool:
    """Whether clearly more tiles of `image` (rows, columns) hold something dark than something bright."""
    return bool(count_votes(image).verdict)


def estimate_polarity(frames: Sequence[Tensor]) -> Polarity:
    """From one camera's `frames` (rows, columns) in time order, of which the first, middle and last are used.

    The middle frame votes, but static clutter may outvote its particles. So does each pixel's skew in time,
    `highest + lowest - 2 median`, which is free of clutter but misleads where particles are slow and their light
    changes. The frames are decisive if the first vote is clear and the second does not contradict it.
    """
    middle = frames[len(frames) // 2]
    in_space = count_votes(middle.float())
    in_time = Votes(0, 0)
    if len(frames) >= 3:
        a, b, c = levelled([frames[0], middle, frames[-1]])
        in_time = count_votes(a + b + c - 3 * median_of_three(a, b, c))
    if in_space.verdict is not None and in_time.verdict in (None, in_space.verdict):
        return Polarity(in_space.verdict, decisive=True)
    pooled = Votes(in_space.dark + in_time.dark, in_space.bright + in_time.bright)
    return Polarity(bool(pooled.verdict), decisive=False)
