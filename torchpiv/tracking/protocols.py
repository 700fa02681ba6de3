"""What a reconstruction and a flow method must offer for two frames to help each other."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

from torch import Tensor

from torchpiv.cameras import Rig
from torchpiv.core import Callback
from torchpiv.flow.pairing.matcher import Matcher
from torchpiv.reconstruction import Reconstruction
from torchpiv.reconstruction.cloud import Cloud


@runtime_checkable
class Pairing(Protocol):
    """A flow method that says which particle went where."""

    def matcher(self, grid_spacing: float | None, callback: Callback) -> Matcher:
        """For one pair of frames, in a run whose other fields have this `grid_spacing`."""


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

    def consider(self, offered: Cloud, doubted: Tensor) -> None:
        """Let `offered` particles compete with those indexed by `doubted`."""

    def credible(self) -> tuple[Tensor, float]:
        """Which `particles` (N,) the images vouch for, and the share of ghosts among those."""

    def loose(self) -> Tensor:
        """Which `particles` (N,) are poorly placed."""

    def report(self, keep: Tensor, chance: float) -> Reconstruction:
        """The result with the particles `keep` (N,)."""

    def save(self) -> dict[str, Tensor]:
        """All that has been found."""

    def restore(self, saved: Mapping[str, Tensor]) -> None:
        """Go on from what a loop on the same images `saved`."""

    def follow(self, predicted: Cloud, saved: Mapping[str, Tensor]) -> None:
        """Start from `predicted` particles, and from what a loop on the frame before `saved`."""
