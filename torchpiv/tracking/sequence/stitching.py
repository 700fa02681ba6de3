"""Joining the tracks of two stretches that were followed apart."""

import torch
from torch import Tensor

from torchpiv.core import Tracks
from torchpiv.neighbors import nearest
from torchpiv.neighbors.claims import claim

_NEAR = 0.15  # spacings, within which about 1% of tracks meet another by chance


def meeting(ending: Tracks, starting: Tracks, dt: float, spacing: float) -> tuple[Tensor, Tensor]:
    """The numbers of those tracks, `ending` in one frame and `starting` `dt` seconds later, that meet in between.

    `spacing` is that of all particles.
    """

    def carried(tracks: Tracks, seconds: float) -> Tensor:
        assert tracks.velocities is not None and tracks.accelerations is not None
        return tracks.positions + seconds * (tracks.velocities + seconds / 2 * tracks.accelerations)

    index, misses = nearest(carried(ending, dt / 2), carried(starting, -dt / 2), 1, _NEAR * spacing)
    met = (index[:, 0] >= 0) & claim(index, misses[:, 0])
    return ending.numbers[met], starting.numbers[index[met, 0]]


def renamed(numbers: Tensor, old: Tensor, new: Tensor) -> Tensor:
    """`numbers` (N,), with each that is among `old` (M,) replaced by its `new` one."""
    if not len(old):
        return numbers
    old, order = old.sort()
    place = torch.searchsorted(old, numbers).clamp_max(len(old) - 1)
    return torch.where(old[place] == numbers, new[order[place]], numbers)
