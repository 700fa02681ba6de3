"""The order in which a sequence's frames are solved."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from torchpiv.reconstruction import Reconstruction
from torchpiv.reconstruction.adaptive.state import Snapshot
from torchpiv.tracking.protocols import Pairing, Revisable
from torchpiv.tracking.sequence.detections import Detections, common
from torchpiv.tracking.sequence.prediction import ActiveTracks
from torchpiv.tracking.sequence.step import Stepper
from torchpiv.tracking.window import ROUNDS_ALONE

_INITIALISATION = 12  # the most frames over which tracks are built up before turning back
_PASSES = 4  # there and back


class Tracker(ABC):
    """Follows the frames from `start` up to `stop`, which are evenly spaced in time. Tracks count from `number`.

    Tracks begin with an initialisation. It goes forwards while further frames add links, and then back to complete
    the first frames.

    Attributes:
        detections: Of each usable frame so far.
        active: After the last of them; None if the next must begin afresh.
        next: The first frame that has not been tried.
    """

    def __init__(self, pairing: Pairing, start: int, stop: int, number: int = 0) -> None:
        self.stepper = Stepper(pairing, number)
        self.next = start
        self.stop = stop
        self.detections: dict[int, Detections] = {}
        self.active: ActiveTracks | None = None
        self._solved: dict[int, Snapshot] = {}  # the frames that the initialisation may come back to

    @abstractmethod
    def solve(self, frame: int, work: Callable[[Revisable], Reconstruction]) -> bool:
        """Start a `frame`'s loop and give it to `work`; False if the frame is unusable."""

    def follow(self, until: int) -> None:
        """Solve at least the frames before `until`."""
        while self.next < min(until, self.stop):
            self._solved.clear()
            self._forward()
            while self.active is not None and self.active.prior is None and self.next < self.stop:
                self._initialise(self.active)

    def links(self, frame: int) -> int:
        """How many tracks lead from the frame before to particles that this one vouches for."""
        if frame not in self.detections or frame - 1 not in self.detections:
            return 0
        now = self.detections[frame]
        return int(now.vouched[common(self.detections[frame - 1].numbers, now.numbers)[1]].count_nonzero())

    def complaint(self, frame: int) -> str:
        """What is doubtful about the links that lead to a `frame`, if anything."""
        counts = [int(self.detections[f].vouched.count_nonzero()) for f in (frame - 1, frame) if f in self.detections]
        if len(counts) < 2 or 2 * (links := self.links(frame)) >= min(counts):
            return ""
        if not links:
            return "no track goes on from the frame before: the film is cut here, or the motion is too irregular"
        return f"only {links / min(counts):.0%} of the particles go on from the frame before, so tracks are short"

    def _forward(self) -> None:
        first = self.next
        while first - 1 in self.detections:
            first -= 1
        self.active = self._step(self.active, [self.detections[frame] for frame in range(first, self.next)], self.next)
        self.next += 1

    def _initialise(self, begun: ActiveTracks) -> None:
        """Build up the tracks that have `begun` in the last frame, unless a cut or an unusable frame comes first."""
        first = last = self.next - 1
        active: ActiveTracks | None = begun
        counts: list[int] = []
        while self.next < min(first + _INITIALISATION, self.stop) and (len(counts) < 2 or _grown(*counts[-2:])):
            self._forward()
            if self.active is None or self.active.prior is None:
                break
            last = self.next - 1
            active = self.active
            counts.append(self.links(last))
        if len(counts) < 2 or (begun.snapshot.state.rounds <= ROUNDS_ALONE and not _grown(counts[0], counts[-1])):
            return
        for _ in range(_PASSES):
            start = self._turn(active, range(last, first - 1, -1))
            if not (_grown(*counts[-2:]) and _grown(self.links(last), self.links(first + 1))):
                break
            active = self._turn(start, range(first, last + 1))
            if not _grown(self.links(first + 1), self.links(last)):
                break
        if last == self.next - 1:
            self.active = active and active.seen()

    def _turn(self, active: ActiveTracks | None, frames: range) -> ActiveTracks | None:
        """Turn round at the first of `frames`, whose `active` tracks are given, and solve the others again."""
        past = [self.detections[frames[0]].mirrored(self.detections[frames[1]]), self.detections[frames[0]]]
        active = active and active.seen()
        for frame in frames[1:]:
            active = self._step(active, past, frame)
            past.append(self.detections[frame])
        return active

    def _step(self, active: ActiveTracks | None, past: Sequence[Detections], frame: int) -> ActiveTracks | None:
        """Solve a `frame` from the tracks that are `active` beside it, and return its own."""

        def work(loop: Revisable) -> Reconstruction:
            nonlocal active
            active, self.detections[frame], found = self.stepper(active, past, loop, frame, self._solved.get(frame))
            self._solved[frame] = active.snapshot
            return found

        return active if self.solve(frame, work) else None


def _grown(before: int, after: int) -> bool:
    """Whether links have grown by over 1%, and by more than a small count varies anyway."""
    return after > 1.01 * before + 2
