"""Tracking a recording's frames block by block, for `run`, `track` and their kin in memory."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from torchpiv.core import Event, Particles, Tracks
from torchpiv.errors import InputError, collecting
from torchpiv.imaging.exposure import Appearance
from torchpiv.io import Experiment
from torchpiv.pipeline.campaign import provenance
from torchpiv.pipeline.recording import Recording
from torchpiv.pipeline.settings import Settings
from torchpiv.reconstruction import Reconstruction
from torchpiv.tracking.checkpoint import packed, unpacked
from torchpiv.tracking.protocols import Pairing, Revisable, Revising
from torchpiv.tracking.sequence.detections import Detections
from torchpiv.tracking.sequence.prediction import ActiveTracks
from torchpiv.tracking.sequence.selection import finished
from torchpiv.tracking.sequence.tracker import Tracker

BLOCK = 16  # frames that are smoothed together; the last block takes up to `MARGIN` more, which it would follow anyway
MARGIN = 8  # frames on either side of a block that its tracks are smoothed with
NUMBERS = 10**10  # track numbers for each stretch that begins afresh
SHORTEST = 3  # frames that make a time-resolved sequence


def segments_of(experiment: Experiment, settings: Settings, frames: range, required: bool = False) -> list[range]:
    """The runs of `frames` without a gap; none if they are too short for tracks, or if the methods do not track.

    If tracks are `required`, that is an error instead.
    """
    able = isinstance(settings.particles, Revising) and settings.particles.revisable
    able = able and isinstance(settings.flow, Pairing) and settings.flow.tracks is not False
    if required and not able:
        raise InputError("only the default method makes tracks; leave out --method, and `tracks = false`")
    gaps = [i for i in range(1, len(frames)) if not experiment.unbroken(frames[i - 1], frames[i])]
    segments = [frames[start:stop] for start, stop in zip([0, *gaps], [*gaps, len(frames)], strict=True)]
    long = not experiment.double_frame and max(map(len, segments)) >= SHORTEST
    if required and not long:
        cause = "its frames are separate pairs" if experiment.double_frame else f"{len(frames)} are chosen"
        raise InputError(
            f"{experiment.path}: tracks need a film of at least {SHORTEST} frames without a gap, but {cause}; "
            "`run` finds the pairs of two frames"
        )
    return segments if able and long else []


def blocks_of(frames: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Consecutive `frames`, cut into blocks."""
    starts = range(0, max(len(frames) - MARGIN, min(len(frames), 1)), BLOCK)
    return [frames[start:stop] for start, stop in zip(starts, [*starts[1:], len(frames)], strict=False)]


class TrackedFrame(NamedTuple):
    """The frame at a `position` of the sequence: its smoothed `tracks`, all its `particles`, and their `warnings`."""

    position: int
    tracks: Tracks
    particles: Particles
    warnings: list[str]


class SegmentTracker(Tracker):
    """A `Tracker` on one `segment` of a recording, from some frames before the position `first`.

    Its tracks take the range of numbers `origin`. `observe(position, loop, found)` is called for each frame that is
    solved, which may be more than once, and returns what to add to its notes.

    Attributes:
        notes: For each position that has been tried, plain values; among them "failure" if it is unusable.
    """

    def __init__(
        self,
        recording: Recording,
        segment: range,
        first: int,
        origin: int = 0,
        observe: Callable[[int, Revisable, Reconstruction], Mapping[str, Any]] = lambda *_: {},
    ) -> None:
        assert isinstance(recording.settings.flow, Pairing)
        self.recording = recording
        self.segment = segment
        self.observe = observe
        self.notes: dict[int, dict[str, Any]] = {}
        start = max(self._frame(segment[0]), self._frame(first) - MARGIN)
        stop = self._frame(segment[-1]) + 1
        super().__init__(recording.settings.flow, start, stop, origin * NUMBERS)

    def block(self, positions: tuple[int, ...]) -> Iterator[TrackedFrame]:
        """The usable frames among the next block's `positions`. Afterwards, what no later block needs is forgotten."""
        block = range(self._frame(positions[0]), self._frame(positions[-1]) + 1)
        self.follow(block.stop + MARGIN)
        reach = range(block.start - MARGIN, block.stop + MARGIN)
        window = {frame: self.detections[frame] for frame in reach if frame in self.detections}
        dt = self.recording.experiment.interval(0, self.segment.step)
        motion = self.active.motion if self.active else None
        for frame, tracks, particles in (
            finished(window, block, motion, self.recording.rig.volume, dt) if window else ()
        ):
            warnings = [*self.notes[self._position(frame)]["warnings"], *filter(None, [self.complaint(frame)])]
            yield TrackedFrame(self._position(frame), tracks, particles, warnings)
        self.recording.callback(Event("smoothing", 1, 1))
        self.detections = {frame: own for frame, own in self.detections.items() if frame >= block.stop - MARGIN}

    def checkpoint(self) -> dict[str, Tensor]:
        """All that `resume` needs after a block."""
        first = self._position(min(self.detections, default=self.next))
        notes = {position: note for position, note in self.notes.items() if position >= first}
        return packed((notes, self.next, self.stepper.count, self.detections, self.active))

    def resume(self, checkpoint: Mapping[str, Tensor]) -> None:
        """Go on from a `checkpoint`, if its images are unchanged."""
        notes, *state = unpacked(checkpoint, self.recording.device, (ActiveTracks, Detections))
        experiment = self.recording.experiment
        same = (at < len(experiment) and provenance.stamp(experiment, at) == own["stamp"] for at, own in notes.items())
        if notes and all(same):
            self.notes = notes
            self.next, self.stepper.count, self.detections, self.active = state

    def start(self, position: int) -> Revisable:
        """The loop of a frame, with the appearance of the particles that the frame before showed."""
        known = self.notes.get(position - self.segment.step, {}).get("known")
        loop = self.recording.start(position, known=known and [Appearance(*own) for own in known])
        assert isinstance(loop, Revisable)
        return loop

    def _frame(self, position: int) -> int:
        return position // self.segment.step

    def _position(self, frame: int) -> int:
        return frame * self.segment.step + self.segment.start % self.segment.step

    def solve(self, frame: int, work: Callable[[Revisable], Reconstruction]) -> bool:
        """See `Tracker`. What is found out about the frame goes into its `notes`."""
        position = self._position(frame)
        warnings: list[str] = []
        note = self.notes[position] = {"stamp": provenance.stamp(self.recording.experiment, position)}
        with collecting(warnings):
            try:
                loop = self.start(position)
            except InputError as error:
                note["failure"] = str(error)
                return False
            found = work(loop)
        note |= {"warnings": warnings, **self.observe(position, loop, found)}
        if len(found.particles):
            exposure = found.exposure
            note["known"] = list(zip(exposure.scales.tolist(), exposure.widths.tolist(), exposure.dark, strict=True))
        self.recording.callback(Event("linking", 1, 1, {"frame": position, "particles": len(found.particles)}))
        return True
