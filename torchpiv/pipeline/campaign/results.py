"""Handing out a job's tasks, and taking their outcomes into the folder, the summary and the report."""

import json
import shutil
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from torchpiv.errors import collecting, doubt
from torchpiv.io import Experiment, write_camera
from torchpiv.io.atomic import HeldError, is_among, writing
from torchpiv.io.cameras.own_format import is_built_in
from torchpiv.io.results.listing import listed
from torchpiv.pipeline.campaign.folder import Folder, handover_name, locked
from torchpiv.pipeline.campaign.summary import Summary
from torchpiv.pipeline.campaign.tasks import Outcome, Task
from torchpiv.pipeline.recording import Recording
from torchpiv.report.page import Report

_SAVING = 0.03  # the most that rewriting a long summary may take of the time


@contextmanager
def open_results(
    path: Path,
    job: Mapping[str, Any],
    overwrite: bool,
    title: str,
    experiment: Experiment | None = None,
    inputs: Sequence[Path] = (),
) -> Iterator["Results"]:
    """The `Results` in the folder `path`, locked against other runs.

    Args:
        path: Where.
        job: The inputs and settings. Results of the same job are resumed; others are never mixed in or
            silently replaced.
        overwrite: Start afresh, whatever is there.
        title: Names the inputs in the report.
        experiment: Its images must be those that earlier results came from.
        inputs: Files that are neither deleted nor replaced, whatever their names.
    """
    with locked(path, inputs) as folder:
        summary, report = Summary(job), Report(title)
        resumed = bool(folder.earlier or folder.holds("summary.json")) and not overwrite
        if resumed:
            summary.resume(path, experiment)
            with suppress(OSError, ValueError):
                report.restore((path / "report.html").read_text(encoding="utf-8"))
        folder.prepare()
        yield Results(folder, summary, report, resumed)


class Results:
    """Keeps the three in step. `claimed` says that the folder's files are already this job's.

    Attributes:
        starts: The frames at which the run's pairs start. A frame's table is written by the pair that starts there,
            and by the one that ends there only if there is none.
    """

    def __init__(self, folder: Folder, summary: Summary, report: Report, claimed: bool) -> None:
        self.folder, self.summary, self.report = folder, summary, report
        self.starts: Collection[int] = ()
        self._claimed, self._due, self._spent = claimed, 0.0, list[Path]()
        self._cameras: dict[str, Any] = {}

    def has(self, frames: tuple[int, ...]) -> bool:
        """Whether all that the task of a frame or a pair would write is there."""
        name = f"{frames[0]:04d}"
        if len(frames) == 1:
            return bool(self.summary.entry("frames", frames[0])) and self.folder.holds(f"particles_{name}.csv")
        entry = self.summary.entry("pairs", frames[0])
        if not (entry and self.folder.holds(f"flow_{name}.nc", *[f"pairs_{name}.csv"] * ("pairs" in entry))):
            return False
        tables = self._tables(frames) if self.summary.values["frames"] else ()  # `flow` writes none
        return all(self.has((frame,)) for frame in tables)

    def _tables(self, frames: tuple[int, ...]) -> tuple[int, ...]:
        last = frames[-1]
        others = last in self.starts or (self.summary.entry("pairs", last) and self.has((last,)))
        return frames[:1] if others else frames

    def handover(self, name: str) -> Path:
        """Where the handover of that `name` would be, unless it is another job's."""
        return self.folder.work / (name if self._claimed else "none")

    def task(self, frames: tuple[int, ...]) -> Task:
        """The task for a frame or a pair, as things stand."""
        handover = self.handover(handover_name(frames[0]))
        pictures = ("flow" if len(frames) == 2 else "images") not in self.report.sections
        return Task(frames, self._tables(frames), self.folder.staging(), handover, self.summary.grid_spacing, pictures)

    def describe(self, recording: Recording) -> None:
        """Note what all frames share."""
        self.summary.describe(recording)
        if calibration := recording.calibration:
            self.report.show_calibration(calibration)
            cameras = enumerate(calibration.rig.cameras if calibration.corrected else (), 1)
            self._cameras = {f"corrected_cam{k}.json": camera for k, camera in cameras if is_built_in(camera)}

    def take(self, outcome: Outcome, label: bool = True) -> None:
        """Move a task's files into place. With `label`, its warnings name its frames."""
        task, summary = outcome.task, self.summary
        summary.charge(outcome.seconds)
        failure = outcome.failure or self._admit(outcome)
        if failure:
            first, last, word = task.frames[0], task.frames[-1], "and" if len(task.frames) == 2 else "to"
            where = f"frame {first}" if first == last else f"frames {first} {word} {last}"
            summary.values["failures"].append(f"{where}: {failure}")
        summary.values["failures"] += [f"frame {frame}: {text}" for frame, text in outcome.failures.items()]
        for frame, notes in outcome.notes.items():
            summary.warn(notes, (frame,))
        shutil.rmtree(task.staging, ignore_errors=True)
        summary.warn(outcome.warnings, task.frames if label else ())
        if self._claimed and time.perf_counter() >= self._due:
            with suppress(HeldError):  # the next time will do
                self._save()

    def _admit(self, outcome: Outcome) -> str:
        """Make an outcome one of the results, or say why another program prevents that."""
        with writing(self.folder.path):
            self._claim()
            if outcome.report.sections:
                self.report.sections = outcome.report.sections | self.report.sections
                with suppress(HeldError):
                    self._show()
            try:
                self.folder.admit(outcome.task.staging)
            except HeldError as error:
                return f"{error}, and run again"
        self.summary.values["frames"] |= outcome.frames
        self.summary.values["pairs"] |= outcome.pairs
        if outcome.tracks:
            self.summary.values["tracks"].update(outcome.tracks)
            self.summary.values.pop("track_lengths", None)
        self.summary.mark(outcome.marks)
        self._spent.append(outcome.task.handover)
        return ""

    def flush(self) -> None:
        """Write the summary and the report, if there are results."""
        self.summary.warnings.issue()
        if self._claimed:
            self._save()
            try:
                self._show()
            except HeldError as error:
                doubt(f"{error}, and run again to bring it up to date")

    def close(self, goal: str) -> dict[str, Any]:
        """Finish the folder and return the summary; see `Summary.require_success`."""
        self.flush()
        if self._claimed:
            self.folder.question_others(listed(self.summary.values))
        if self._claimed or not self.folder.earlier:  # otherwise the handovers are another job's
            self.folder.tidy()
        self.summary.require_success(self.folder.path, goal)
        return self.summary.values

    def _claim(self) -> None:
        """Make the folder this job's. Old results go only now that there is something to replace them with."""
        notes: list[str] = []
        with collecting(notes):
            if not self._claimed:
                self._save()  # first, so that nothing is deleted if the summary cannot be replaced
                self._claimed = True
                self.folder.clear()
            while self._cameras:
                name, camera = self._cameras.popitem()
                if is_among(path := self.folder.path / name, self.folder.inputs):
                    doubt(f"{path}: is an input, so it is kept, and its correction is not written")
                else:
                    write_camera(path, camera)
        if notes:
            self.summary.warn(notes)

    def _save(self) -> None:
        start = time.perf_counter()
        self.folder.write("summary.json", json.dumps(self.summary.current(), indent=2) + "\n")
        while self._spent:
            self._spent.pop().unlink(missing_ok=True)
        self._due = start + (time.perf_counter() - start) / _SAVING

    def _show(self) -> None:
        self.folder.write("report.html", self.report.render(self.summary.current()))
