"""A film's tasks: a block of frames to its tracks, and two frames' tracks to their field."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from torchpiv.core import Event
from torchpiv.errors import InputError, collecting
from torchpiv.imaging.exposure import Appearance
from torchpiv.io import write_particles, write_tracks
from torchpiv.io.results.track_files import read_frame
from torchpiv.pipeline.campaign import provenance
from torchpiv.pipeline.campaign.folder import handover_name
from torchpiv.pipeline.campaign.tasks import FrameTask, Outcome, counted, figures_of, read_handover, write_handover
from torchpiv.pipeline.recording import Recording
from torchpiv.pipeline.sequence import PairSolver
from torchpiv.reconstruction import Reconstruction
from torchpiv.tracking.film import storing
from torchpiv.tracking.film.fields import field_between
from torchpiv.tracking.film.film import Film
from torchpiv.tracking.film.follower import Follower
from torchpiv.tracking.film.sifting import finished
from torchpiv.tracking.protocols import Pairing, Revisable

MARGIN = 8  # frames on either side of a block that its tracks are smoothed with
NUMBERS = 10**10  # track numbers for each stretch that begins afresh


@dataclass(frozen=True)
class TrackTask(FrameTask):
    """A block of `frames`. Without a handover it begins a stretch, some frames earlier.

    Attributes:
        reel: The unbroken run of frames that the block is part of.
        missing: Those of its frames whose tracks it writes.
        origin: Which range of numbers a new stretch takes.
        shown: The frames that the report's view holds.
    """

    reel: range
    missing: tuple[int, ...]
    origin: int
    shown: range

    def solve(self, solver: PairSolver, outcome: Outcome) -> None:
        """See `FrameTask`."""
        recording, reel = solver.recording, self.reel
        method, block = recording.settings.flow, range(self.frames[0] // reel.step, self.frames[-1] // reel.step + 1)
        assert isinstance(method, Pairing)
        frames = _Frames(recording, reel, block.start if self.pictures else None)
        start, stop = reel[0] // reel.step, reel[-1] // reel.step + 1
        film = Film(Follower(method, self.origin * NUMBERS), frames, max(start, block.start - MARGIN), stop)
        frames.resume(film, self.handover)
        film.follow(block.stop + MARGIN)
        reach = range(max(start, block.start - MARGIN), min(stop, block.stop + MARGIN))
        window = {frame: film.sightings[frame] for frame in reach if frame in film.sightings}
        dt, shown = recording.experiment.interval(0, reel.step), []
        motion = film.front.motion if film.front else None
        results = finished(window, block, motion, recording.rig.volume, dt) if window else ()
        origin = film.follower.count // NUMBERS
        for frame, tracks, particles in results:
            at, note = frames.position(frame), frames.notes[frame]
            if at in self.tables:
                write_particles(self.staging / f"particles_{at:04d}.csv", particles)
                outcome.frames[f"{at:04d}"] = counted(particles, note["pixels"]) | note["figures"]
            if at in self.missing:
                write_tracks(self.staging / f"tracks_{at:04d}.csv", tracks)
                outcome.tracks[f"{at:04d}"] = {"tracks": len(tracks), "range": origin, "joined": not origin}
            if frame == block.start and frames.pictured:
                outcome.report.show_frame(at, replace(frames.pictured, particles=particles))
            shown += [(at, tracks)] * (at in self.shown)
            outcome.marks[at] = note["mark"]
            outcome.notes[at] = [*note["warnings"], *filter(None, [film.complaint(frame)])]
        recording.callback(Event("smoothing", 1, 1))
        outcome.failures = {at: text for at in self.frames if (text := frames.notes[at // reel.step].get("failure"))}
        if shown and shown[0][0] == self.shown[0]:
            outcome.report.show_tracks(shown, recording.rig.volume)
        if block.stop < stop:
            frames.store(film, block.stop - MARGIN, self.staging / handover_name(self.frames[-1] + reel.step, True))


class _Frames:
    """Starts the loops of a `Film`, whose frames count steps of the `reel`, and keeps `notes` on each.

    Attributes:
        pictured: The last reconstruction of the frame `wanted`.
    """

    def __init__(self, recording: Recording, reel: range, wanted: int | None) -> None:
        self.recording, self.reel, self.wanted = recording, reel, wanted
        self.notes: dict[int, dict[str, Any]] = {}
        self.pictured: Reconstruction | None = None

    def position(self, frame: int) -> int:
        """In the sequence."""
        return frame * self.reel.step + self.reel.start % self.reel.step

    def __call__(self, frame: int, work: Callable[[Revisable], Reconstruction]) -> bool:
        at, recording, warnings = self.position(frame), self.recording, list[str]()
        known = self.notes.get(frame - 1, {}).get("known")
        known = known and [Appearance(*own) for own in known]
        note = self.notes[frame] = {"stamp": provenance.stamp(recording.experiment, at)}
        with collecting(warnings):
            try:
                loop = recording.start(at, known=known)
            except InputError as error:
                note["failure"] = str(error)
                return False
            assert isinstance(loop, Revisable)
            found = work(loop)
        note |= {"figures": figures_of(found), "pixels": float(found.exposure.pixels.double().mean())}
        note |= {"mark": recording.marks[at], "warnings": warnings}
        if len(found.particles):
            exposure = found.exposure
            note["known"] = list(zip(exposure.scales.tolist(), exposure.widths.tolist(), exposure.dark, strict=True))
        self.pictured = found if frame == self.wanted else self.pictured
        recording.callback(Event("linking", 1, 1, {"frame": at, "particles": len(found.particles)}))
        return True

    def store(self, film: Film, since: int, path: Path) -> None:
        """Leave a handover with all from frame `since` on."""
        notes = json.dumps({frame: note for frame, note in self.notes.items() if frame >= since})
        if named := storing.saved(film, since):
            write_handover(path, named | {"notes": torch.frombuffer(bytearray(notes.encode()), dtype=torch.uint8)})

    def resume(self, film: Film, path: Path) -> None:
        """Let the `film` go on from the handover at `path`, if there is one and its images are unchanged."""
        if (named := read_handover(path)) is None:
            return
        notes = {int(frame): note for frame, note in json.loads(named.pop("notes").numpy().tobytes()).items()}
        experiment, stamps = self.recording.experiment, {self.position(k): note["stamp"] for k, note in notes.items()}
        if all(at < len(experiment) and provenance.stamp(experiment, at) == stamp for at, stamp in stamps.items()):
            storing.restore(film, {name: value.to(self.recording.device) for name, value in named.items()})
            self.notes = notes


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
