"""When further rounds on a frame would gain nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchpiv.core.parts import Part
from torchpiv.reconstruction.adaptive.state import Round

_JITTER = 2  # particles by which a small count varies anyway


@dataclass(eq=False)
class StoppingRule(Part):
    """Judges the `history` of the rounds at the present level, of which the last is the latest.

    Attributes:
        patience: The rounds without progress after which a frame has stalled.
        progress: The relative change of the count or of the unexplained share that is progress.
        fruitful: The same for one round, below which the level may be lowered.
        steady: The same for a count that has settled. Faint ghosts go on fading after the images are explained.
        last_level: Below this level, dim particles have had their turn.
    """

    patience: int = 3
    progress: float = 0.03
    fruitful: float = 0.1
    steady: float = 0.002
    last_level: float = 0.15

    def forward(self, history: Sequence[Round]) -> bool:
        """Whether the last rounds have neither explained more of the images nor found more particles."""
        earlier = history[: -self.patience]
        if not earlier:
            return False
        last = history[-1]
        if last.misfit < self.progress and self._settled(history) and 0.995 * history[-2].misfit < last.misfit:
            return True
        least = min(own.misfit for own in history[-self.patience :])
        explaining = least < (1 - self.progress) * min(own.misfit for own in earlier)
        return not explaining and not self.gained(max(own.particles for own in earlier), last.particles)

    def converged(self, history: Sequence[Round]) -> bool:
        """Whether the images are explained, and triangulation has found next to nothing in the residuals."""
        last = history[-1]
        searched = last.level < self.last_level and last.proposed <= self.progress * last.particles
        return searched and not last.grown and self._settled(history)

    def gained(self, before: int, after: int) -> bool:
        """Whether a count of particles has made progress."""
        return after > (1 + self.progress) * before + _JITTER

    def found_little(self, history: Sequence[Round]) -> bool:
        """Whether the last round found few more particles."""
        return len(history) > 1 and history[-1].particles < (1 + self.fruitful) * history[-2].particles + _JITTER

    def explained_little(self, history: Sequence[Round]) -> bool:
        """Whether the last round explained hardly more than the one before."""
        return len(history) > 1 and history[-1].misfit > (1 - self.fruitful) * history[-2].misfit

    def _settled(self, history: Sequence[Round]) -> bool:
        counts = [own.particles for own in history[-2:]]
        return max(counts) <= (1 + self.steady) * min(counts) + 1
