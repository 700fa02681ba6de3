"""Tracks in the order that the splines need."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.core import Tracks
from torchpiv.errors import InputError

_SPARSE = 8  # track numbers for each row, beyond which they are no longer used as indices
_MOST_FILLED = 20  # the most rows after filling gaps, for each given row


class Layout(NamedTuple):
    """N tracks, one after the other, each with a row for every frame from its first to its last; R rows in all.

    Attributes:
        numbers: (N,) ascending.
        bounds: (N + 1,) the row at which each track starts, and R.
        track: (R,) the index of each row's track.
        frames: (R,).
        positions: (R, 3) float64; the track's first where there was none.
        intensities: (R,) float64; 0 where there was no position, and otherwise 1 if none were given.
        rows: Where each of the given rows went.
    """

    numbers: Tensor
    bounds: Tensor
    track: Tensor
    frames: Tensor
    positions: Tensor
    intensities: Tensor
    rows: Tensor

    @classmethod
    def of(cls, tracks: Tracks) -> Layout:
        """From `tracks` in any order, with or without gaps."""
        numbers, own = indexed(tracks.numbers)
        first, last = (
            torch.zeros_like(numbers).scatter_reduce(0, own, tracks.frames, end, include_self=False)
            for end in ("amin", "amax")
        )
        lengths = last - first + 1
        bounds = torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
        if bounds[-1] > _MOST_FILLED * len(tracks):
            raise InputError("the tracks are mostly gaps; their frames must count the instants one by one")
        track = torch.repeat_interleave(lengths)
        offsets = bounds[:-1] - first
        rows = offsets.index_select(0, own) + tracks.frames
        source = torch.full_like(track, -1).scatter_(0, rows, torch.arange(len(rows), device=rows.device))
        if (source >= 0).count_nonzero() < len(rows):
            twice = int((rows.bincount() > 1).nonzero()[0])
            number = int(numbers[track[twice]])
            frame = twice - int(offsets[track[twice]])
            raise InputError(f"track {number} has two rows in frame {frame}; give each particle a number of its own")
        given = source >= 0
        source = torch.where(given, source, source[bounds[:-1]].index_select(0, track))
        intensities = given.double() * (1 if tracks.intensities is None else tracks.intensities.index_select(0, source))
        frames = torch.arange(len(track), device=track.device) - offsets.index_select(0, track)
        positions = tracks.positions.double().index_select(0, source)
        return cls(numbers, bounds, track, frames, positions, intensities.detach(), rows)

    @property
    def ends(self) -> Tensor:
        """(N, 2) each track's first and last row."""
        return torch.stack([self.bounds[:-1], self.bounds[1:] - 1], 1)

    def sums(self, values: Tensor) -> Tensor:
        """(N,) the sum of `values` (R,) over each track."""
        return torch.nn.functional.pad(values.cumsum(0), (1, 0))[self.bounds].diff()

    def chosen(self, keep: Tensor) -> Layout:
        """The tracks that are marked in `keep` (N,). Its `rows` are those of this layout that it holds."""
        rows = keep.index_select(0, self.track).nonzero()[:, 0]
        lengths = self.bounds.diff()[keep]
        bounds = torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
        frames, positions, intensities = (
            column.index_select(0, rows) for column in (self.frames, self.positions, self.intensities)
        )
        return Layout(
            self.numbers[keep], bounds, torch.repeat_interleave(lengths), frames, positions, intensities, rows
        )


def indexed(numbers: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct `numbers` (R,) in ascending order, and the index (R,) of each among those."""
    low, high = (int(bound) for bound in numbers.aminmax()) if len(numbers) else (0, 0)
    if high - low > _SPARSE * len(numbers):
        return numbers.unique(return_inverse=True)
    used = numbers.new_zeros(high - low + 1).scatter_(0, numbers - low, 1)  # many times quicker than a sort
    return used.nonzero()[:, 0] + low, (used.cumsum(0) - 1).index_select(0, numbers - low)
