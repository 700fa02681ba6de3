"""Units of work, from their inputs to files that wait to be taken into the results."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import torch

from torchpiv.core import Callback, Particles
from torchpiv.errors import InputError, collecting
from torchpiv.flow import FlowEstimate
from torchpiv.io import write_flow, write_pairs, write_particles
from torchpiv.io.atomic import WriteError, atomic, writing
from torchpiv.pipeline.campaign.folder import handover_name
from torchpiv.pipeline.campaign.timing import Stopwatch
from torchpiv.pipeline.sequence import PairSolver
from torchpiv.reconstruction import Reconstruction
from torchpiv.reconstruction.lit import lit_by_particles
from torchpiv.report.page import Report
from torchpiv.tracking.pair import Handover


@dataclass(frozen=True)
class Task(ABC):
    """One unit of work.

    Attributes:
        frames: Those whose results it makes.
        staging: The folder for its files.
        pictures: Whether the report still needs them.
    """

    frames: tuple[int, ...]
    staging: Path
    pictures: bool

    @abstractmethod
    def work(self, shared: Any, outcome: "Outcome", callback: Callback) -> None:
        """Write the files, and fill in the `outcome`. All tasks of a job in one process are given the same `shared`."""


@dataclass(frozen=True)
class FrameTask(Task):
    """One frame of a recording, or a pair.

    Attributes:
        tables: Those of the frames whose particles it writes.
        handover: The file that the pair before may have left.
        grid_spacing: That of the run's other fields, if there are any yet.
    """

    tables: tuple[int, ...]
    handover: Path
    grid_spacing: float | None

    def work(self, shared: PairSolver, outcome: "Outcome", callback: Callback) -> None:
        """See `Task`."""
        shared.recording.callback, outcome.spent = callback, [self.handover]
        self.solve(shared, outcome)

    def solve(self, solver: PairSolver, outcome: "Outcome") -> None:
        """The same, with a `solver` that reports to the task's callback."""
        recording = solver.recording
        if len(self.frames) == 1:
            outcome.add_particles(self.frames[0], recording.start(self.frames[0]).finish())
        else:
            first, second = self.frames
            found, handover = solver(first, second, self.grid_spacing, read_handover(self.handover))
            for frame in self.tables:
                outcome.add_particles(frame, found.first if frame == first else found.second)
            outcome.add_flow(found.frames, found.flow, recording.settings.describe())
            if handover:
                write_handover(self.staging / handover_name(second), handover)
        outcome.marks = {frame: recording.marks[frame] for frame in self.frames}


@dataclass
class Outcome:
    """What a task adds to the summary and the report, or its `failure`. Its files are in `task.staging`.

    `warnings` are about all its frames. `notes` and `failures` are about single ones, and spoil no other. The files
    that are `spent` can go once it is listed.
    """

    task: Task
    frames: dict[str, dict[str, Any]] = field(default_factory=dict)
    pairs: dict[str, dict[str, Any]] = field(default_factory=dict)
    tracks: dict[str, dict[str, Any]] = field(default_factory=dict)
    fluid: dict[str, dict[str, Any]] = field(default_factory=dict)
    notes: dict[int, list[str]] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)
    marks: dict[int, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    spent: list[Path] = field(default_factory=list)
    report: Report = field(default_factory=lambda: Report(""))
    failure: str = ""

    def add_particles(self, frame: int, found: Reconstruction) -> None:
        """Write one frame's particles."""
        write_particles(self.task.staging / f"particles_{frame:04d}.csv", found.particles)
        if self.task.pictures:
            self.report.show_frame(frame, found)
        pixels = float(found.exposure.pixels.double().mean())
        self.frames[f"{frame:04d}"] = counted(found.particles, pixels) | figures_of(found)

    def add_flow(self, frames: tuple[int, int], flow: FlowEstimate, settings: Mapping[str, object]) -> None:
        """Write one pair's field, and its pairs if the method has any. A field that rests on nothing is left out."""
        if flow.field.support is not None and not flow.field.support.any():
            return
        field, name = flow.field, f"{frames[0]:04d}"
        if self.task.pictures:
            self.report.show_flow(frames, field)
        write_flow(self.task.staging / f"flow_{name}.nc", field, settings, flow.multiplier)
        entry: dict[str, Any] = {"frames": list(frames), "grid": list(field.shape)}
        entry["mean_speed"] = float(field.velocity.detach().norm(dim=3).mean())
        if field.support is not None:
            entry["supported_share"] = int(field.support.count_nonzero()) / field.support.numel()
        if flow.pairs is not None:
            write_pairs(self.task.staging / f"pairs_{name}.csv", flow.pairs, field.dt)
            entry |= {"pairs": len(flow.pairs), "held_out_error": flow.held_out_error}
        self.pairs[name] = entry | flow.estimated


def counted(particles: Particles, pixels: float) -> dict[str, Any]:
    """What the summary says of a frame's `particles`, in images of so many `pixels`."""
    lit = lit_by_particles(particles.positions)
    box = lit and [lit.min.tolist(), lit.max.tolist()]
    return {"particles": len(particles), "particles_per_pixel": len(particles) / pixels, "lit_region": box}


def figures_of(found: Reconstruction) -> dict[str, Any]:
    """What the summary says of a frame's images and their fit."""
    exposure = found.exposure
    return {
        "rounds": found.rounds,
        "modelled": found.modelled,
        "unexplained": found.unexplained,
        "chance": found.chance,
        "blob_width": found.widths.tolist(),
        "intensity_scale": exposure.scales.tolist(),
        "noise": (exposure.noise * exposure.scales).tolist(),
        "background": exposure.backgrounds.tolist(),
        "dark": list(exposure.dark),
        "hot_pixels": list(exposure.hot_pixels),
    }


def read_handover(path: Path) -> Handover | None:
    """What `write_handover` stored, if that is there and whole."""
    try:
        with np.load(path) as file:
            return {name: torch.from_numpy(values) for name, values in file.items()}
    except (OSError, ValueError, EOFError, BadZipFile):  # without it the task only takes longer
        return None


def write_handover(path: Path, handover: Handover) -> None:
    """Store named tensors."""
    arrays: dict[str, Any] = {name: value.cpu().numpy() for name, value in handover.items()}
    with atomic(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)


def perform(shared: object, task: Task, callback: Callback) -> Outcome:
    """Do a task. Unusable input becomes the outcome's failure; a full disk is raised, as it ends the run."""
    outcome, stopwatch = Outcome(task), Stopwatch(callback)
    with collecting(outcome.warnings):
        try:
            with writing(task.staging):  # even without files, it shows that the worker shares the folder
                task.staging.mkdir(parents=True, exist_ok=True)
            task.work(shared, outcome, stopwatch)
        except WriteError:
            raise
        except InputError as error:
            outcome.failure = str(error)
    stopwatch.lap("writing")
    outcome.seconds = dict(stopwatch.seconds)
    return outcome
