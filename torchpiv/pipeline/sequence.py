"""The velocity fields of a recording, in memory."""

from collections.abc import Iterator
from dataclasses import replace

from torchpiv.core import Callback, Event, Tracks
from torchpiv.core.checks import Device
from torchpiv.core.events import ignore
from torchpiv.errors import InputError, collecting, doubt
from torchpiv.flow import FlowEstimate
from torchpiv.io import Experiment
from torchpiv.io.walls import require_reach
from torchpiv.pipeline.following import SegmentTracker, blocks_of, segments_of
from torchpiv.pipeline.orientation import oriented
from torchpiv.pipeline.pair import Measurement
from torchpiv.pipeline.recording import Recording, select_frames, select_pairs
from torchpiv.pipeline.settings import Settings
from torchpiv.reconstruction import Loop, Reconstruction
from torchpiv.tracking.pair import Handover, solve_pair
from torchpiv.tracking.protocols import Pairing, Revisable
from torchpiv.tracking.sequence.fields import field_between

_KEPT = 4  # frames ahead that stay in memory, for a stride


class PairSolver:
    """Solves pairs of a recording. A frame in two of them is prepared and reconstructed once."""

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self._loops: dict[int, tuple[Loop, bool]] = {}  # and whether each is final, or left a handover to go on from

    def __call__(
        self, first: int, second: int, grid_spacing: float | None = None, handover: Handover | None = None
    ) -> tuple[Measurement, Handover | None]:
        """The flow between two frames, and the handover for the second, if the method has one."""
        recording, settings, callback = self.recording, self.recording.settings, self.recording.callback
        kept, final = self._loops.get(first, (None, False))
        self._loops = {frame: entry for frame, entry in self._loops.items() if first < frame <= first + _KEPT}
        a = kept if kept and final else recording.start(first, kept.exposure if kept else None)
        a.callback, b, dt = callback, recording.start(second), recording.experiment.interval(first, second)
        self._loops[second] = b, False
        solved = solve_pair(a, b, settings.flow, dt, callback, grid_spacing, handover, settings.walls)
        self._loops[second] = b, solved.handover is None
        callback(Event("result", 1, 1, flow=solved.flow.field))
        return Measurement(solved.first, solved.second, solved.flow, (first, second)), solved.handover


def measure_sequence(
    experiment: Experiment,
    settings: Settings | None = None,
    frames: slice = slice(None),
    device: Device = "cpu",
    callback: Callback = ignore,
) -> Iterator[Measurement]:
    """The velocity field of each pair of frames, computed as it is asked for. All share one grid.

    They are those that `run` writes: with the default method, a time-resolved sequence is tracked, some frames ahead.
    `settings` are by default those of the default method with the experiment's own tables applied.
    """
    pairs = select_pairs(experiment, frames)
    settings = settings or Settings().updated(experiment.overrides)
    if settings.walls:
        require_reach(settings.walls, experiment.volume)
    experiment = oriented(experiment, settings, device)
    recording = Recording(experiment, settings, device, callback)
    recording.retain({frame for pair in pairs for frame in pair})
    segments = segments_of(experiment, settings, select_frames(experiment, frames))
    return _from_tracks(recording, segments, pairs) if segments else _from_pairs(recording, pairs)


def _from_pairs(recording: Recording, pairs: list[tuple[int, int]]) -> Iterator[Measurement]:
    solver = PairSolver(recording)
    starts = {first for first, _ in pairs}
    handovers: dict[int, Handover | None] = {}
    spacing = None
    for first, second in pairs:
        found, handover = solver(first, second, spacing, handovers.pop(first, None))
        handovers[second] = handover if second in starts else None
        spacing = _grid_spacing(found.flow) or spacing
        yield found


def _from_tracks(recording: Recording, segments: list[range], pairs: list[tuple[int, int]]) -> Iterator[Measurement]:
    method = recording.settings.flow
    assert isinstance(method, Pairing)
    firsts = {second: first for first, second in pairs}
    starts = set(firsts.values())
    waiting: dict[int, tuple[Tracks, Reconstruction]] = {}
    spacing = None
    for position, tracks, found in (frame for segment in segments for frame in _tracked(recording, segment)):
        if position in starts:
            waiting[position] = tracks, found
        if position in firsts:
            frames = firsts[position], position
            earlier, before = waiting.pop(frames[0])
            counts = len(before.particles), len(found.particles)
            volume = recording.rig.volume
            dt = recording.experiment.interval(*frames)
            walls = recording.settings.walls
            flow = field_between(earlier, tracks, counts, method, volume, dt, spacing, recording.callback, walls)
            spacing = _grid_spacing(flow) or spacing
            recording.callback(Event("result", 1, 1, flow=flow.field))
            yield Measurement(before, found, flow, frames)


def _tracked(recording: Recording, segment: range) -> Iterator[tuple[int, Tracks, Reconstruction]]:
    """Each frame's position, tracks and particles. Its images are prepared again, so that none need be held."""

    def observe(_: int, loop: Revisable, found: Reconstruction) -> dict[str, object]:
        return {"snapshot": loop.snapshot(), "chance": found.chance}

    tracker = SegmentTracker(recording, segment, segment[0], observe=observe)
    for block in blocks_of(tuple(segment)):
        frames = {frame.position: frame for frame in tracker.block(block)}
        for position in block:
            note = tracker.notes[position]
            if "failure" in note:
                raise InputError(f"frame {position}: {note['failure']}")
            for message in frames[position].warnings:
                doubt(f"frame {position}: {message}")
            with collecting([]):  # the same warnings again
                loop = tracker.start(position)
                loop.restore(note.pop("snapshot"))
                found = loop.result(loop.particles, note["chance"])
            yield position, frames[position].tracks, replace(found, particles=frames[position].particles)


def _grid_spacing(flow: FlowEstimate) -> float | None:
    spacing = flow.estimated.get("grid_spacing")
    return spacing if isinstance(spacing, float) else None
