"""What changes for a frame of a film that starts from the tracks of the frame beside it."""

import math
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torchpiv.neighbors import nearest
from torchpiv.reconstruction.adaptive.checkpoint import Checkpoint
from torchpiv.reconstruction.adaptive.state import State
from torchpiv.reconstruction.adaptive.thresholds import DESCENT, Thresholds
from torchpiv.reconstruction.cloud import Cloud

EXPLAINED = 0.002  # an unexplained share that leaves no room for better optics
PLACED = 0.03  # one at which predicted tracks are so near their blobs that the search can start at once
PLACING = 0.6  # of a round's steps, for tracks that only need to find their blobs
_UNAIDED, _CARRIED = 7, 4  # rounds of an overcrowded frame, without and with tracks to start from
_COMPLETE, _JITTER = 1.03, 2  # a round that adds less to a frame's tracks leaves little for another
_BUILDING, _STRAYS = 0.15, 100  # candidates for each particle, and in any case, that mean many are still missing
_UNSETTLED = 0.45  # the share of ghosts in a crowded frame's first rounds
_LEVEL_GROUND, _LEVEL_NOISE = 0.002, 0.1  # of a particle and of the noise: a ground that is not worth a refit


class Carried(NamedTuple):
    """`left` is the unexplained share of the frame that the tracks came from."""

    left: float

    @property
    def proven(self) -> bool:
        """Whether the optics have just explained that frame, so that they need no refit."""
        return self.left < EXPLAINED

    def needs_ground(self, residuals: Tensor, noise: Tensor) -> bool:
        """Whether to refit the background under `residuals` (K, rows, columns), as where few pixels are free."""
        levels = residuals[:, ::7, ::7].flatten(1).median(1).values
        return not self.proven or bool((levels.abs() > _LEVEL_GROUND + _LEVEL_NOISE * noise).any())

    def building(self, rounds: int, proposed: int, count: int) -> bool:
        """Whether repeated searches of the residuals still propose many particles beside the `count` that there are."""
        return rounds > 2 and proposed > _BUILDING * count + _STRAYS

    def unsettled(self, rounds: int, newcomers: float) -> float:
        """What counts as the share of ghosts, of which tracks hold few however much is missing: that of `newcomers`."""
        return min(newcomers, _UNSETTLED) if rounds else math.inf


def carried_over(other: Checkpoint, tracks: Cloud, steps: Tensor, width: float) -> tuple[Cloud, State]:
    """The `tracks` after their `steps` (N, 3), then the `other` frame's decoys; and the state to start from.

    The decoys move along, as that frame's ghosts do. Its level holds, so that dim tracks go on.
    """
    decoys = other.cloud
    if len(decoys):
        beside = nearest(decoys.positions, tracks.positions, 1)[0][:, 0]
        decoys = decoys.changed(positions=decoys.positions + steps[beside])
    # Time starves ghosts too, so even a crowded frame can afford to be one level down.
    level = Thresholds.of(other.stopping.left, min(other.state.ceiling, DESCENT), width).level
    cloud = tracks.changed(positions=tracks.positions + steps).joined(decoys)
    return cloud, replace(other.state.inherited(), ceiling=level)


def ground(prepared: Tensor, fitted: Tensor) -> Tensor:
    """(K,) how far the rounds have lowered each of the `prepared` images. The next frame's will be off by as much."""
    return (prepared[:, ::7, ::7] - fitted[:, ::7, ::7]).flatten(1).nanmean(1).nan_to_num()


def enough(carried: bool, overcrowded: bool, rounds: int, before: int, after: int) -> bool:
    """Whether the next frame will help more than another round, after one that took the count from `before`."""
    if overcrowded:
        return rounds >= (_CARRIED if carried else _UNAIDED)
    return carried and after < _COMPLETE * before + _JITTER
