"""When the adaptive loop's rounds have stopped gaining."""

from dataclasses import dataclass, field

_PATIENCE = 3  # rounds without progress
_EXPLAINING, _FINDING = 0.97, 1.02  # the factors on the unexplained share and on the count that are progress over those
_FRUITFUL = 1.1  # the factor on the count that makes a level worth another round
_SLOW = 0.9  # a round that leaves this share of the unexplained light has explained little
_STEADY = 1.002  # the factor between two counts that are as good as equal
_JITTER = 2  # particles by which a small count varies anyway
_NEARLY_ALL, _IDLE = 0.02, 0.995  # below this unexplained share, one round that leaves so much of it is enough
_LAST_LEVEL = 0.15  # below it, dim particles have had their turn
_FEW_NEW = 0.03  # candidates for each particle that noise and misfit go on proposing


@dataclass
class Stopping:
    """The course of the rounds.

    Attributes:
        history: The unexplained share and the number of particles after each round at the present level.
        converged: Whether the images are explained, and a search of the residuals has found next to nothing.
    """

    history: list[tuple[float, int]] = field(default_factory=list)
    converged: bool = False

    def note(self, unexplained: float, count: int) -> None:
        """Record a round."""
        self.history.append((unexplained, count))

    def restart(self) -> None:
        """Give a new level rounds of its own to show what it can find."""
        del self.history[:-1]

    def judge(self, level: float, proposed: int, grown: bool) -> None:
        """Settle `converged` after a round at `level` with so many `proposed`, and a region that may have `grown`."""
        self.converged = (
            level < _LAST_LEVEL and proposed <= _FEW_NEW * self.history[-1][1] and not grown and self.steady
        )

    @property
    def left(self) -> float:
        """The unexplained share after the last round."""
        return self.history[-1][0] if self.history else 1.0

    @property
    def fruitless(self) -> bool:
        """Whether the last round found few more particles."""
        return len(self.history) > 1 and self.history[-1][1] < _FRUITFUL * self.history[-2][1] + _JITTER

    @property
    def slowing(self) -> bool:
        """Whether the last round explained hardly more than the one before."""
        return len(self.history) > 1 and self.history[-1][0] > _SLOW * self.history[-2][0]

    @property
    def steady(self) -> bool:
        """Whether the last round left the count alone. Faint ghosts go on starving after the images are explained."""
        counts = [count for _, count in self.history[-2:]]
        return max(counts) <= _STEADY * min(counts) + 1

    @property
    def stalled(self) -> bool:
        """Whether the last rounds have neither explained more of the images nor found more particles."""
        if len(self.history) <= _PATIENCE:
            return False
        left, counts = zip(*self.history, strict=True)
        if _IDLE * left[-2] < left[-1] < _NEARLY_ALL and self.steady:
            return True
        explaining = min(left[-_PATIENCE:]) < _EXPLAINING * min(left[:-_PATIENCE])
        return not explaining and counts[-1] <= _FINDING * max(counts[:-_PATIENCE]) + _JITTER
