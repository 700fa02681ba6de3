"""What a reconstruction and a flow method must offer for two frames to help each other."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

from torch import Tensor

from torchpiv.cameras import Rig
from torchpiv.core import Callback, Particles
from torchpiv.flow.pairing.matcher import Matcher
from torchpiv.reconstruction import Reconstruction
from torchpiv.reconstruction.cloud import Cloud


@runtime_checkable
class Pairing(Protocol):
    """A flow method that says which particle went where."""

    @property
    def tracks(self) -> bool | None:
        """False if a film is to be taken two frames at a time."""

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
    """A `Loop` that can pause, take suggestions, and be stored."""

    rig: Rig
    particles: Cloud
    rounds: int

    @property
    def converged(self) -> bool:
        """Whether nothing is left to find."""

    @property
    def exhausted(self) -> bool:
        """Whether the allowed rounds are used up."""

    @property
    def varied(self) -> bool:
        """Whether particles have looks of their own, in which ghosts can hide."""

    @property
    def chance(self) -> float:
        """The share of ghosts among the `particles`."""

    def run(self, rounds: int | None = None) -> None:
        """Take up to `rounds` rounds; by default all that are worth taking."""

    def settle(self) -> None:
        """Take the rounds that are worth taking in a film."""

    def consider(self, offered: Cloud, doubted: Tensor) -> None:
        """Let `offered` particles compete with those indexed by `doubted`."""

    def credible(self) -> tuple[Tensor, float]:
        """Which `particles` (N,) the images vouch for, and the share of ghosts among those."""

    def loose(self) -> Tensor:
        """Which `particles` (N,) are poorly placed."""

    def report(self, keep: Tensor, chance: float, measured: Particles | None = None) -> Reconstruction:
        """The result with the particles `keep` (N,), which may be `measured` already."""

    def measured(self) -> Particles:
        """All `particles`, with their sizes."""

    def save(self, particles: bool = True) -> dict[str, Tensor]:
        """All that has been found, with or without the `particles`."""

    def restore(self, saved: Mapping[str, Tensor]) -> None:
        """Go on from what a loop on the same images `saved`."""

    def follow(self, predicted: Cloud, saved: Mapping[str, Tensor]) -> None:
        """Start from `predicted` particles, and from what a loop on the frame before `saved`."""

    def carry(self, tracks: Cloud, steps: Tensor, guessed: Tensor, saved: Mapping[str, Tensor]) -> None:
        """The same for `tracks` that take `steps` (N, 3), of which only those `guessed` (N,) are in doubt."""
