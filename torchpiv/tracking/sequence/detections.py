"""The particles detected in one frame, with the numbers of their tracks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.core import Pairs, Tracks
from torchpiv.tracking.smoothing.layout import indexed

CREDIBLE = 1
CERTAIN = 2


class Detections(NamedTuple):
    """N particles as they were reconstructed, within the volume and around it.

    Attributes:
        numbers: (N,) their tracks.
        positions: (N, 3) in world units.
        intensities: (N,) in image counts.
        sizes: (N,) in pixels.
        vouched: (N,) `CREDIBLE` or `CERTAIN` if the frame's images alone make a particle so, and otherwise 0.
    """

    numbers: Tensor
    positions: Tensor
    intensities: Tensor
    sizes: Tensor
    vouched: Tensor

    def pairs(self, later: Detections) -> Pairs:
        """The steps of the tracks that are seen here and in a `later` frame."""
        return Pairs.between(self.positions, later.positions, *common(self.numbers, later.numbers))

    def mirrored(self, other: Detections) -> Detections:
        """The tracks shared with an `other` frame, extrapolated linearly away from it: `2 x - x_other`."""
        own, theirs = common(self.numbers, other.numbers)
        shared = Detections(*(column[own] for column in self))
        return shared._replace(positions=2 * shared.positions - other.positions[theirs])


def common(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """The indices into `first` (N,), ascending, and into `second` (M,) of the track numbers that both hold."""
    numbers, own = indexed(torch.cat([first, second]))
    places = torch.full_like(numbers, -1).scatter_(0, own[len(first) :], torch.arange(len(second), device=own.device))
    places = places.index_select(0, own[: len(first)])
    index = (places >= 0).nonzero()[:, 0]
    return index, places[index]


def gathered(frames: Mapping[int, Detections]) -> Tracks:
    """The rows of all `frames`, in their order."""
    return Tracks.joined(
        [
            Tracks(found.numbers, torch.full_like(found.numbers, frame), found.positions, intensities=found.intensities)
            for frame, found in frames.items()
        ]
    )
