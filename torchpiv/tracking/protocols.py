"""What a reconstruction and a flow method must offer for frames to help each other."""

from typing import Protocol, runtime_checkable

from torch import Tensor, nn

from torchpiv.cameras import Rig
from torchpiv.core import Callback, Particles
from torchpiv.flow.pairing.matcher import Matcher
from torchpiv.reconstruction import Reconstruction, StoppingRule
from torchpiv.reconstruction.adaptive.state import Snapshot, State
from torchpiv.reconstruction.cloud import Cloud


@runtime_checkable
class Pairing(Protocol):
    """A flow method that says which particle went where."""

    @property
    def tracks(self) -> bool | None:
        """False if a sequence is to be taken two frames at a time."""

    @property
    def motion_prior(self) -> nn.Module | None:
        """What predicts the tracks of a sequence; None for the package's `MotionPrior`."""

    def matcher(self, grid_spacing: float | None, callback: Callback) -> Matcher:
        """For one pair of frames, in a run whose other fields have this `grid_spacing`."""


@runtime_checkable
class Revising(Protocol):
    """A reconstruction method that says whether its loops are `Revisable`, before any is started."""

    @property
    def revisable(self) -> bool:
        """Whether they are."""


@runtime_checkable
class Revisable(Protocol):
    """A `Loop` that can pause, take predictions, and be stored. The default method's loop documents each member."""

    rig: Rig
    particles: Cloud
    rounds: int
    misfit: float
    state: State
    stopping: StoppingRule

    @property
    def finished(self) -> bool: ...

    @property
    def overcrowded(self) -> bool: ...

    @property
    def ghost_fraction(self) -> float: ...

    def run(self, rounds: int | None = None) -> int: ...

    def offer(self, predicted: Cloud, unconfirmed: Tensor) -> None: ...

    def start_from(self, neighbour: Snapshot, tracks: Cloud, steps: Tensor, guessed: Tensor) -> bool: ...

    def credible(self) -> tuple[Tensor, float]: ...

    def poorly_placed(self) -> Tensor: ...

    def measured(self) -> Particles: ...

    def result(self, particles: Particles, chance: float | None = None) -> Reconstruction: ...

    def snapshot(self) -> Snapshot: ...

    def restore(self, snapshot: Snapshot) -> None: ...
