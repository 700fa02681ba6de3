"""Joining the tracks of two segments of a sequence that were tracked separately."""

import torch
from torch import Tensor

from torchpiv.core import Tracks
from torchpiv.neighbors import nearest
from torchpiv.neighbors.claims import claim

_NEAR = 0.15  # particle spacings, within which about 1% of the tracks have an unrelated one


def meeting(ending: Tracks, starting: Tracks, dt: float, spacing: float) -> tuple[Tensor, Tensor]:
    """The numbers of those tracks, `ending` in one frame and `starting` `dt` seconds later, that meet in between.

    Both are extrapolated to the time halfway, at constant acceleration. `spacing` is that of all particles.
    """

    def extrapolated(tracks: Tracks, seconds: float) -> Tensor:
        assert tracks.velocities is not None and tracks.accelerations is not None
        return tracks.positions + seconds * (tracks.velocities + seconds / 2 * tracks.accelerations)

    index, distances = nearest(extrapolated(ending, dt / 2), extrapolated(starting, -dt / 2), 1, _NEAR * spacing)
    met = (index[:, 0] >= 0) & claim(index, distances[:, 0])
    return ending.numbers[met], starting.numbers[index[met, 0]]


def renamed(numbers: Tensor, old: Tensor, new: Tensor) -> Tensor:
    """`numbers` (N,), with each that is among `old` (M,) replaced by its `new` one."""
    if not len(old):
        return numbers
    old, order = old.sort()
    place = torch.searchsorted(old, numbers).clamp_max(len(old) - 1)
    return torch.where(old[place] == numbers, new[order[place]], numbers)
