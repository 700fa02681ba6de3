"""What the adaptive loop has settled about a frame, apart from its particles and optics."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from torchpiv.reconstruction.adaptive.thresholds import DESCENT
from torchpiv.reconstruction.adaptive.variety import Variety

MATURE = 2  # rounds after which most particles are true, so that they can be learned from


@dataclass
class State:
    """Changes from round to round.

    Attributes:
        head_start: The rounds that a prediction stood in for.
        spare: How many views a candidate may lack.
        stride: How many ghosts one decoy stands for; 0 until the first round has chosen.
        ceiling: The highest level. Where light stays unexplained, only this lets dim particles in.
        streak: The distance in pixels within which particles have turned out to be parts of one; 0 if none have.
        variety: How much particles differ from the blob model.
        fitted: Whether that was measured on particles with looks.
    """

    head_start: int = 0
    spare: int = 0
    stride: int = 0
    ceiling: float = 1.0
    streak: float = 0.0
    variety: Variety = field(default_factory=Variety)
    fitted: bool = False

    @property
    def misshapen(self) -> float:
        """See `Variety`. Until particles are fitted with their looks, a poor blob model passes for that."""
        return self.fitted * self.variety.misshapen

    def mature(self, rounds: int) -> bool:
        """Whether the particles can be learned from after so many `rounds`."""
        return rounds + self.head_start >= MATURE

    def inherited(self) -> State:
        """What the next frame starts with, if its particles can be predicted. Its newcomers get two higher levels."""
        return replace(self, head_start=MATURE, spare=0, ceiling=min(1.0, self.ceiling / DESCENT**2))
