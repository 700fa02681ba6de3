"""A film's tasks: a block of frames to its tracks, and two frames' tracks to their field."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchpiv.core import Event
from torchpiv.io import write_particles, write_tracks
from torchpiv.io.results.track_files import read_frame
from torchpiv.pipeline.campaign.folder import handover_name
from torchpiv.pipeline.campaign.tasks import FrameTask, Outcome, counted, figures_of, read_handover, write_handover
from torchpiv.pipeline.following import NUMBERS, SegmentTracker
from torchpiv.pipeline.sequence import PairSolver
from torchpiv.reconstruction import Reconstruction
from torchpiv.tracking.protocols import Pairing, Revisable
from torchpiv.tracking.sequence.fields import field_between


@dataclass(frozen=True)
class TrackTask(FrameTask):
    """A block of `frames`. Without a handover it begins a stretch, some frames earlier.

    Attributes:
        segment: The unbroken run of frames that the block is part of.
        missing: Those of its frames whose tracks it writes.
        origin: Which range of numbers a new stretch takes.
        shown: The frames that the report's view holds.
    """

    segment: range
    missing: tuple[int, ...]
    origin: int
    shown: range

    def solve(self, solver: PairSolver, outcome: Outcome) -> None:
        """See `FrameTask`."""
        recording = solver.recording
        pictured: dict[int, Reconstruction] = {}

        def observe(position: int, _: Revisable, found: Reconstruction) -> dict[str, Any]:
            if self.pictures and position == self.frames[0]:
                pictured[position] = found
            pixels = float(found.exposure.pixels.double().mean())
            return {"figures": figures_of(found), "pixels": pixels, "mark": recording.marks[position]}

        tracker = SegmentTracker(recording, self.segment, self.frames[0], self.origin, observe)
        if (checkpoint := read_handover(self.handover)) is not None:
            tracker.resume(checkpoint)
        origin = tracker.stepper.count // NUMBERS
        shown = []
        for at, tracks, particles, warnings in tracker.block(self.frames):
            note = tracker.notes[at]
            if at in self.tables:
                write_particles(self.staging / f"particles_{at:04d}.csv", particles)
                outcome.frames[f"{at:04d}"] = counted(particles, note["pixels"]) | note["figures"]
            if at in self.missing:
                write_tracks(self.staging / f"tracks_{at:04d}.csv", tracks)
                outcome.tracks[f"{at:04d}"] = {"tracks": len(tracks), "range": origin, "joined": not origin}
            if at in pictured:
                outcome.report.show_frame(at, replace(pictured[at], particles=particles))
            shown += [(at, tracks)] * (at in self.shown)
            outcome.marks[at] = note["mark"]
            outcome.notes[at] = warnings
        outcome.failures = {at: text for at in self.frames if (text := tracker.notes[at].get("failure"))}
        if shown and shown[0][0] == self.shown[0]:
            outcome.report.show_tracks(shown, recording.rig.volume)
        if (after := self.frames[-1] + self.segment.step) in self.segment:
            write_handover(self.staging / handover_name(after, True), tracker.checkpoint())


@dataclass(frozen=True)
class FieldTask(FrameTask):
    """A pair whose tracks are in the `files`, and which has `counts` particles. The report shows it if `shown`."""

    files: tuple[Path, ...]
    counts: tuple[int, int]
    shown: bool

    def solve(self, solver: PairSolver, outcome: Outcome) -> None:
        """See `FrameTask`."""
        recording, (a, b) = solver.recording, self.frames
        first, second = (read_frame(path, 0).to(recording.device) for path in self.files)
        method, dt, callback = recording.settings.flow, recording.experiment.interval(a, b), recording.callback
        assert isinstance(method, Pairing)
        volume, walls = recording.rig.volume, recording.settings.walls
        flow = field_between(first, second, self.counts, method, volume, dt, self.grid_spacing, callback, walls)
        callback(Event("result", 1, 1, flow=flow.field))
        outcome.add_flow((a, b), flow, recording.settings.describe())
        if self.shown and outcome.pairs:
            outcome.report.show_field(a, flow.field)
