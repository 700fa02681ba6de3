"""What the rounds have found out about a frame."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from torchpiv.reconstruction.adaptive.decoys import ghost_fraction
from torchpiv.reconstruction.adaptive.shapes import ShapeSpread
from torchpiv.reconstruction.cloud import Cloud


class Round(NamedTuple):
    """The outcome of one round.

    Attributes:
        misfit: See `FrameFit`.
        particles: How many there are.
        proposed: The number of candidates that triangulation offered.
        level: The higher of this round's threshold level and the next one's.
        grown: Whether the search region grew.
    """

    misfit: float
    particles: int
    proposed: int
    level: float
    grown: bool


@dataclass
class State:
    """All but the particles and the OTF. Fields are replaced and never changed in place, so a copy is cheap.

    Attributes:
        margins: (2, 3) world units by which the search region exceeds the volume, below and above it.
        background: (K, n, m) for tiles of each image, how far the fit has raised the background.
        rounds: Those taken on this frame.
        age: Those taken on this frame and on the frames that it was predicted from.
        history: The rounds at the present level.
        converged: Whether the images are explained, and triangulation has found next to nothing in the residuals.
        least_misfit: The lowest misfit that this OTF has reached, in any frame.
        ceiling: The highest threshold level. Where light stays unexplained, only lowering it admits dim particles.
        spare: How many views a candidate may lack.
        stride: How many ghosts one decoy stands for; 0 until the first round has chosen.
        streak: The distance in pixels within which particles are parts of one streak; 0 if there are no streaks.
        spread: How far particle images differ from the OTF.
        irregularity: From 0 to 1, how far their widths do, once each particle's own shapes have been fitted.
    """

    margins: Tensor
    background: Tensor
    rounds: int = 0
    age: int = 0
    history: tuple[Round, ...] = ()
    converged: bool = False
    least_misfit: float = 1.0
    ceiling: float = 1.0
    spare: int = 0
    stride: int = 0
    streak: float = 0.0
    spread: ShapeSpread = field(default_factory=ShapeSpread)
    irregularity: float = 0.0

    @property
    def mature(self) -> bool:
        """Whether most particles are true, as after two rounds, so that the optics can be learned from them."""
        return self.age >= 2


class Snapshot(NamedTuple):
    """A frame between two rounds: its particles and decoys, the OTF's `state_dict`, and its `misfit`."""

    cloud: Cloud
    otf: Mapping[str, Tensor]
    state: State
    misfit: float

    @property
    def ghost_fraction(self) -> float:
        """The share of the particles that are ghosts, by the count of the decoys."""
        decoys = int(self.cloud.decoy.sum())
        return ghost_fraction(len(self.cloud) - decoys, decoys, self.state.stride)
