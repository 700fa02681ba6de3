"""A folder of results and its `summary.json`.

Only the run that holds the folder's lock puts files into it. Tasks write into `.work`, and a result counts
once the summary lists it, so a run can be killed at any moment.
"""

import json
import shutil
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from torchpiv.core import Volume
from torchpiv.errors import InputError, doubt
from torchpiv.io import Experiment, read_camera, write_camera
from torchpiv.io.atomic import atomic, writing
from torchpiv.io.cameras.own_format import is_built_in
from torchpiv.io.results.flow_files import FORMAT_VERSION
from torchpiv.pipeline.campaign import provenance
from torchpiv.pipeline.campaign.causes import Warnings
from torchpiv.pipeline.campaign.tasks import Outcome, Task, handover_name
from torchpiv.pipeline.recording import Recording, Setup
from torchpiv.report.page import Report
from torchpiv.version import __version__

_PATTERNS = ("particles_[0-9]*.csv", "pairs_[0-9]*.csv", "flow_[0-9]*.nc", "corrected_cam[0-9]*.json", "report.html")
_SAVING = 0.03  # the most that rewriting a long summary may take of the time


@contextmanager
def open_results(
    folder: Path, job: Mapping[str, Any], overwrite: bool, title: str, experiment: Experiment | None = None
) -> Iterator["Results"]:
    """The `Results` in `folder`, locked against other runs."""
    lock = FileLock(folder / ".lock", timeout=0)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout as error:
            raise InputError(f"{folder}: another run is writing there; wait for it, or choose another --out") from error
    try:
        yield Results(folder, job, overwrite, title, experiment)
    finally:
        lock.release()


def _given(value: object) -> object:
    """`value` without the settings that are left to be estimated, of which a later release may have more."""
    return {k: _given(v) for k, v in value.items() if v is not None} if isinstance(value, dict) else value


class Results:
    """Takes in each task's outcome, and keeps the summary up to date.

    Args:
        folder: Where.
        job: The inputs and settings. Results of the same job are resumed; others are never mixed in or
            silently replaced.
        overwrite: Start afresh, whatever is there.
        title: Names the inputs in the report.
        experiment: Its images must be those that earlier results came from.
    """

    def __init__(
        self, folder: Path, job: Mapping[str, Any], overwrite: bool, title: str, experiment: Experiment | None
    ) -> None:
        self.folder, self.work, self.report = folder, folder.absolute() / ".work", Report(title)
        self.summary: dict[str, Any] = {"format_version": FORMAT_VERSION, "torchpiv_version": __version__}
        self.summary |= json.loads(json.dumps(job)) | {"frames": {}, "pairs": {}, "images": {}, "warnings": []}
        self._warned = Warnings()
        self._stale = [path for pattern in _PATTERNS for path in folder.glob(pattern)]
        resumed = bool(self._stale or (folder / "summary.json").exists()) and not overwrite
        if resumed:
            self._resume(job, experiment)
        self.summary["failures"] = []
        self.seconds: dict[str, float] = self.summary.get("seconds", {}).copy()
        self._counted = self._due = time.perf_counter()
        self._claimed, self._spent = resumed, list[Path]()
        self._cameras: dict[str, Any] = {}
        for path in [*self.work.glob("task-*"), *folder.glob(".partial-*")]:  # of a run that was killed
            shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink(missing_ok=True)
        with atomic(self.work / "probe") as probe:  # fail before the work, not after it
            probe.write_text("\n")

    def _resume(self, job: Mapping[str, Any], experiment: Experiment | None) -> None:
        try:
            earlier = dict(json.loads((self.folder / "summary.json").read_text(encoding="utf-8")))
            same = all(_given(earlier[key]) == _given(self.summary[key]) for key in job)
            same &= all(type(earlier[key]) is type(value) for key, value in self.summary.items())
            changed = provenance.changed_frame(experiment, earlier["images"]) if same and experiment else None
        except (OSError, ValueError, TypeError, KeyError, AttributeError):
            same, changed = False, None
        if not same or changed is not None:
            cause = f" (the images of frame {changed} have changed)" if same else ""
            raise InputError(
                f"{self.folder}: holds results from other inputs or settings{cause}; choose another folder, or "
                "replace them with --overwrite"
            )
        self.summary, self._stale, self._warned = earlier, [], Warnings(earlier["warnings"])
        with suppress(OSError, ValueError):
            self.report.restore((self.folder / "report.html").read_text(encoding="utf-8"))
        if notes := earlier["warnings"]:
            doubt(f"the results that are kept have {len(notes)} warnings in summary.json; the first is: {notes[0]}")

    def has(self, frames: tuple[int, ...]) -> bool:
        """Whether a frame's or a pair's results are all there."""
        names = [f"{frame:04d}" for frame in frames]
        files = [f"particles_{name}.csv" for name in names if self.summary["frames"]]  # `flow` writes none
        if len(frames) == 1:
            entry = self.summary["frames"].get(names[0])
        elif entry := self.summary["pairs"].get(names[0]):
            files += [f"flow_{names[0]}.nc", *[f"pairs_{names[0]}.csv"] * ("pairs" in entry)]
        return bool(entry) and all((self.folder / name).exists() for name in files)

    def setup(self, experiment: Experiment) -> Setup | None:
        """What an earlier run settled for the whole recording."""
        if not self.summary["frames"]:
            return None
        cameras, calibration = experiment.cameras, self.summary.get("self_calibration", {})
        corners = self.summary.get("volume")
        volume = corners and Volume(corners[0], corners[1], self.summary["unit"])
        setup = Setup(self.summary["image_shapes"], self.summary["background_frames"], None, volume)
        if calibration.get("corrected"):
            try:
                cameras = [read_camera(self.folder / f"corrected_cam{k}.json") for k in range(1, len(cameras) + 1)]
            except InputError:
                return setup
            if provenance.of_cameras(cameras) != calibration["cameras"]:
                return setup
        return setup._replace(cameras=cameras)

    def describe_recording(self, recording: Recording) -> None:
        """Note what all frames share."""
        experiment, calibration, setup = recording.experiment, recording.calibration, recording.setup
        self.summary |= {"unit": experiment.volume.unit, "dt": experiment.dt, "voxel": recording.rig.voxel}
        self.summary["volume"] = [recording.rig.volume.min.tolist(), recording.rig.volume.max.tolist()]
        self.summary["frame_period"] = None if experiment.double_frame else experiment.dt / experiment.stride
        self.summary["static_background"] = [static is not None for static in recording.static]
        self.summary["image_shapes"] = [list(shape) for shape in setup.shapes]
        self.summary["background_frames"] = setup.background_frames
        self._mark({frame: recording.marks[frame] for frame in setup.background_frames if frame in recording.marks})
        if calibration is None:
            return
        self.report.show_calibration(calibration)
        self.summary["self_calibration"] = {
            "corrected": calibration.corrected,
            "shifts": calibration.shifts.tolist(),
            "cameras": provenance.of_cameras(calibration.rig.cameras),
        }
        if calibration.corrected:
            cameras = enumerate(calibration.rig.cameras, 1)
            self._cameras = {f"corrected_cam{k}.json": camera for k, camera in cameras if is_built_in(camera)}

    def _mark(self, marks: Mapping[int, str]) -> None:
        self.summary["images"] |= {f"{frame:04d}": mark for frame, mark in marks.items()}

    def warn(self, messages: Sequence[str], frames: Sequence[int] = ()) -> None:
        """Keep warnings for the summary. Those about `frames` are issued at the end, once for all that share them."""
        for message in messages:
            self._warned.add(message, frames)
        self.summary["warnings"] = self._warned.messages
        if not frames:
            self._warned.issue()

    def charge(self, seconds: Mapping[str, float]) -> None:
        """Add to the time of stages."""
        self.seconds |= {stage: self.seconds.get(stage, 0.0) + value for stage, value in seconds.items()}

    def task(self, frames: tuple[int, ...]) -> Task:
        """The task for a frame or a pair, as things stand."""
        spacing = next((entry.get("grid_spacing") for entry in self.summary["pairs"].values()), None)
        handover = self.work / (handover_name(frames[0]) if self._claimed else "none")
        pictures = ("flow" if len(frames) == 2 else "images") not in self.report.sections
        return Task(frames, self.work / f"task-{uuid.uuid4().hex}", handover, spacing, pictures)

    def _claim(self) -> None:
        """Make the folder this job's. Old results go only now that there is something to replace them with."""
        if not self._claimed:
            for path in [*self._stale, *self.work.glob("handover_*")]:
                path.unlink(missing_ok=True)
            self._save()
            self._claimed = True
        while self._cameras:
            name, camera = self._cameras.popitem()
            write_camera(self.folder / name, camera)

    def take(self, outcome: Outcome, label: bool = True) -> None:
        """Move a task's files into place. With `label`, its warnings name its frames."""
        task, summary = outcome.task, self.summary
        where = f"frame {task.frames[0]}" if len(task.frames) == 1 else "frames {} and {}".format(*task.frames)
        self.charge(outcome.seconds)
        if outcome.failure:
            summary["failures"].append(f"{where}: {outcome.failure}")
        else:
            with writing(self.folder):
                self._claim()
                if outcome.report.sections:
                    self.report.sections = outcome.report.sections | self.report.sections
                    self._show()
                self._move(outcome)
            summary["frames"] |= outcome.frames
            summary["pairs"] |= outcome.pairs
            self._mark(outcome.marks)
            self._spent.append(task.handover)
        shutil.rmtree(task.staging, ignore_errors=True)
        self.warn(outcome.warnings, task.frames if label else ())
        if self._claimed and time.perf_counter() >= self._due:
            self._save()

    def _move(self, outcome: Outcome) -> None:
        staging, last = outcome.task.staging, f"{outcome.task.frames[-1]:04d}"
        if not staging.is_dir():
            raise InputError(f"{self.folder}: a worker's files did not arrive; all machines must share this folder")
        # A frame's particles are those of the pair that starts there, whichever finishes first.
        if outcome.pairs and last in self.summary["pairs"] and (self.folder / f"particles_{last}.csv").exists():
            (staging / f"particles_{last}.csv").unlink()
            del outcome.frames[last]
        for path in sorted(staging.glob("[!.]*")):
            path.replace((self.work if path.suffix == ".npz" else self.folder) / path.name)

    def _tidy(self) -> None:
        now = time.perf_counter()
        self.charge({"total": now - self._counted})
        self._counted = now
        if boxes := [box for entry in self.summary["frames"].values() if (box := entry.get("lit_region"))]:
            lows, highs = (zip(*corners, strict=True) for corners in zip(*boxes, strict=True))
            self.summary["lit_region"] = [list(map(min, lows)), list(map(max, highs))]
        self.summary["seconds"] = {stage: round(value, 3) for stage, value in self.seconds.items()}
        for key in ("frames", "pairs", "images"):
            self.summary[key] = dict(sorted(self.summary[key].items(), key=lambda item: int(item[0])))

    def _save(self) -> None:
        self._tidy()
        with atomic(self.folder / "summary.json") as partial:
            partial.write_text(json.dumps(self.summary, indent=2) + "\n", encoding="utf-8")
        while self._spent:
            self._spent.pop().unlink(missing_ok=True)
        self._due = self._counted + (time.perf_counter() - self._counted) / _SAVING

    def _show(self) -> None:
        self._tidy()
        with atomic(self.folder / "report.html") as partial:
            partial.write_text(self.report.render(self.summary), encoding="utf-8", errors="replace")

    def flush(self) -> None:
        """Write the summary and the report, if there are results."""
        if self._claimed:
            self._save()
            self._show()
        self._warned.issue()

    def close(self, fields: bool) -> dict[str, Any]:
        """Finish the folder and return the summary; raise if a frame failed, or if nothing was measured.

        With `fields`, particles alone are not a measurement.
        """
        self.flush()
        failures = self.summary["failures"]
        if self._claimed or not self._stale:  # otherwise the handovers are another job's
            shutil.rmtree(self.work, ignore_errors=True)
        if failures:
            more = f"\n... and {len(failures) - 5} more; see summary.json" if len(failures) > 5 else ""
            kept = f"\nThe other results are in {self.folder}." if self.summary["frames"] else ""
            raise InputError("\n".join(failures[:5]) + more + kept)
        particles = any(entry["particles"] for entry in self.summary["frames"].values())
        if not (self.summary["pairs"] if fields else particles):
            nothing = "no field was written" if fields else "the tables are empty"
            cause = (
                "no particles could be paired" if particles or not self.summary["frames"] else "no particles were found"
            )
            raise InputError(
                f"nothing was measured, and {nothing}: {cause}; see the warnings, and {self.folder / 'report.html'}"
            )
        return self.summary
