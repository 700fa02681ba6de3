"""What the adaptive loop has settled so far, and when it should stop."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import Tensor

from torchpiv.reconstruction.adaptive.variety import Variety

_PATIENCE = 3  # rounds without progress
_FRUITFUL = 1.1  # the factor on the count that makes a level worth another round
_DESCENT = 0.6  # the factor on the level after a round that found little


@dataclass
class Progress:
    """The state of an `AdaptiveLoop` apart from its particles and optics.

    Attributes:
        history: The unexplained share and the number of particles after each round.
        head_start: The rounds that a prediction stood in for.
        spare: How many views a candidate may lack.
        stride: How many ghosts one decoy stands for; 0 until the first round has chosen.
        ceiling: The highest level. Where light stays unexplained, only this lets dim particles in.
        streak: The distance in pixels within which particles have turned out to be parts of one; 0 if none have.
        variety: How much particles differ from the blob model.
        converged: Whether nothing is left to find.
    """

    history: list[tuple[float, int]] = field(default_factory=list)
    head_start: int = 0
    spare: int = 0
    stride: int = 0
    ceiling: float = 1.0
    streak: float = 0.0
    variety: Variety = field(default_factory=Variety)
    converged: bool = False

    @classmethod
    def of(cls, state: Mapping[str, Tensor]) -> Progress:
        """From its attributes as tensors."""
        history = [(left, int(count)) for left, count in state["history"].tolist()]
        head_start, spare, stride = (int(state[name]) for name in ("head_start", "spare", "stride"))
        ceiling, streak, variety = float(state["ceiling"]), float(state["streak"]), Variety(*state["variety"].tolist())
        return cls(history, head_start, spare, stride, ceiling, streak, variety, bool(state["converged"]))

    def inherited(self) -> Progress:
        """What the next frame starts with, if its particles can be predicted."""
        ceiling = min(1.0, self.ceiling / _DESCENT**2)
        return Progress(head_start=2, stride=self.stride, ceiling=ceiling, streak=self.streak, variety=self.variety)

    @property
    def left(self) -> float:
        """The unexplained share after the last round."""
        return self.history[-1][0] if self.history else 1.0

    def note(self, unexplained: float, count: int) -> None:
        """Record a round."""
        self.history.append((unexplained, count))

    def descend(self, level: float, floor: float) -> None:
        """If the last round, at `level`, found little, have the next ones at a lower level, but not below `floor`."""
        ceiling = max(_DESCENT * level, floor)
        if (
            len(self.history) > 1
            and self.history[-1][1] < _FRUITFUL * self.history[-2][1] + 2
            and ceiling < 0.9 * level
        ):
            self.ceiling = ceiling
            del self.history[:-1]  # a new level has rounds of its own to show what it can find

    @property
    def slowing(self) -> bool:
        """Whether the last round explained hardly more than the one before."""
        return len(self.history) > 1 and self.history[-1][0] > 0.9 * self.history[-2][0]

    @property
    def steady(self) -> bool:
        """Whether the last round left the count alone. Faint ghosts go on starving after the images are explained."""
        counts = [count for _, count in self.history[-2:]]
        return max(counts) <= 1.002 * min(counts) + 1

    @property
    def stalled(self) -> bool:
        """Whether the last rounds have neither explained more of the images nor found more particles."""
        if len(self.history) <= _PATIENCE:
            return False
        left, counts = zip(*self.history, strict=True)
        if 0.995 * left[-2] < left[-1] < 0.02 and self.steady:  # nearly all is explained
            return True
        explaining = min(left[-_PATIENCE:]) < 0.97 * min(left[:-_PATIENCE])
        return not explaining and counts[-1] <= 1.02 * max(counts[:-_PATIENCE]) + 2
