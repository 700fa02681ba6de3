"""The order in which a film's frames are solved."""

from collections.abc import Callable

from torchpiv.reconstruction import Reconstruction
from torchpiv.tracking.film.follower import MEMORY, Follower, Front
from torchpiv.tracking.film.sightings import Sightings, common
from torchpiv.tracking.protocols import Revisable

OPENING = 12  # the most frames over which tracks are built up before turning back
_GROWING = 1.01  # the factor on the links that makes another frame or pass worthwhile
_JITTER = 2  # links by which a small count varies anyway
_MOSTLY = 0.5  # the share of particles that should be linked
_PASSES = 4  # there and back

Solver = Callable[[int, Callable[[Revisable], Reconstruction]], bool]
"""`solver(frame, work)` starts a frame's loop and gives it to `work`. It returns False if the frame is unusable."""


class Film:
    """Follows the frames from `start` up to `stop`, which are evenly spaced in time.

    Tracks begin with an opening. It goes forwards while time still adds to them, then back to complete the start.

    Attributes:
        sightings: Of each usable frame so far.
        front: After the last of them; None if the next must begin afresh.
        next: The first frame that has not been tried.
    """

    def __init__(self, follower: Follower, solver: Solver, start: int, stop: int) -> None:
        self.follower, self.solver, self.next, self.stop = follower, solver, start, stop
        self.sightings: dict[int, Sightings] = {}
        self.front: Front | None = None

    def follow(self, until: int) -> None:
        """Solve at least the frames before `until`."""
        while self.next < min(until, self.stop):
            self._forward()
            while self.front is not None and self.front.prior is None and self.next < self.stop:
                self._open()

    def links(self, frame: int) -> int:
        """How many tracks lead from the frame before to particles that this one vouches for."""
        if frame not in self.sightings or frame - 1 not in self.sightings:
            return 0
        before, now = self.sightings[frame - 1], self.sightings[frame]
        return int(now.vouched[common(before.numbers, now.numbers)[1]].count_nonzero())

    def complaint(self, frame: int) -> str:
        """What is doubtful about the links that lead to a `frame`, if anything."""
        counts = [int(self.sightings[f].vouched.count_nonzero()) for f in (frame - 1, frame) if f in self.sightings]
        if len(counts) < 2 or (links := self.links(frame)) >= _MOSTLY * min(counts):
            return ""
        if not links:
            return "no track goes on from the frame before: the film is cut here, or the motion is too irregular"
        return f"only {links / min(counts):.0%} of the particles go on from the frame before, so tracks are short"

    def _forward(self) -> None:
        past = [self.sightings[frame] for frame in range(self.next - MEMORY, self.next) if frame in self.sightings]
        self.front = self._step(self.front, past, self.next)
        self.next += 1

    def _open(self) -> None:
        """Build up the tracks that begin in the last frame, unless a cut or an unusable frame comes first."""
        first, front = self.next - 1, self.front
        last, counts = first, list[int]()
        while self.next < min(first + OPENING, self.stop) and (len(counts) < 2 or _grown(*counts[-2:])):
            self._forward()
            if self.front is None or self.front.prior is None:
                break
            last, front = self.next - 1, self.front
            counts.append(self.links(last))
        if len(counts) < 2 or not _grown(counts[0], counts[-1]):
            return
        growing, open_ended = _grown(*counts[-2:]), last == self.next - 1
        for _ in range(_PASSES):
            start = self._turn(front, range(last, first - 1, -1))
            if not (growing and _grown(self.links(last), self.links(first + 1))):
                break
            front = self._turn(start, range(first, last + 1))
            if not _grown(self.links(first + 1), self.links(last)):
                break
        if open_ended:
            self.front = front and front.seen()

    def _turn(self, front: Front | None, frames: range) -> Front | None:
        """Turn round at the first of `frames`, whose `front` is given, and solve the others again."""
        past = [self.sightings[frames[0]].mirrored(self.sightings[frames[1]]), self.sightings[frames[0]]]
        front = front and front.seen()
        for frame in frames[1:]:
            front = self._step(front, past, frame)
            past.append(self.sightings[frame])
        return front

    def _step(self, front: Front | None, past: list[Sightings], frame: int) -> Front | None:
        """Solve a `frame` from the `front` beside it and the sightings that led there, and return its own front."""
        fronts = []

        def work(loop: Revisable) -> Reconstruction:
            solved = self.follower.begin(loop) if front is None else self.follower.advance(front, past, loop, frame)
            fronts.append(solved[0])
            self.sightings[frame] = solved[1]
            return solved[2]

        return fronts[0] if self.solver(frame, work) else None


def _grown(before: int, after: int) -> bool:
    return after > _GROWING * before + _JITTER
