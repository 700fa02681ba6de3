"""A folder of results and its `summary.json`."""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchpiv.errors import InputError, QualityWarning
from torchpiv.flow import FlowEstimate
from torchpiv.io import write_camera, write_flow, write_pairs, write_particles
from torchpiv.io.atomic import WriteError, atomic
from torchpiv.io.camera_files import is_built_in
from torchpiv.io.flow_files import FORMAT_VERSION
from torchpiv.pipeline.recording import Recording
from torchpiv.pipeline.timing import Stopwatch
from torchpiv.reconstruction import Reconstruction
from torchpiv.report.page import Report
from torchpiv.version import __version__

_PATTERNS = (
    "particles_[0-9]*.csv",
    "pairs_[0-9]*.csv",
    "flow_[0-9]*.nc",
    "summary.json",
    "report.html",
    "corrected_cam[0-9]*.json",
)


class Results:
    """Writes each result as it arrives, and keeps the summary up to date.

    Args:
        folder: Where.
        job: The inputs and settings. Results of another job are never mixed in or silently replaced.
        stopwatch: The source of the timings.
        overwrite: Delete another job's results instead of refusing.
        title: Names the inputs in the report.
    """

    def __init__(self, folder: Path, job: Mapping[str, Any], stopwatch: Stopwatch, overwrite: bool, title: str) -> None:
        self.folder, self.stopwatch, self.report = folder, stopwatch, Report(title)
        self.failures: list[str] = []
        self.summary: dict[str, Any] = {"format_version": FORMAT_VERSION, "torchpiv_version": __version__}
        self.summary |= json.loads(json.dumps(job)) | {"frames": {}, "pairs": {}, "warnings": []}
        self._stale = [path for pattern in _PATTERNS for path in folder.glob(pattern)]
        earlier = self._earlier()
        if self._stale and all(earlier.get(key) == self.summary[key] for key in job) and not overwrite:
            self.summary |= {key: earlier[key] for key in ("frames", "pairs", "warnings")}
            self._stale = []
        if self._stale and not overwrite:
            raise InputError(
                f"{folder}: holds results from other inputs or settings; choose another folder, or replace "
                "them with --overwrite"
            )
        with atomic(folder / ".probe") as probe:  # fail before the work, not after it
            probe.touch()
        (folder / ".probe").unlink()

    def _earlier(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.folder / "summary.json").read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError):
            return {}

    def _path(self, name: str) -> Path:
        """Where to write. Old results go only now that there is something to replace them with."""
        if self._stale:
            for path in self._stale:
                path.unlink(missing_ok=True)
            self._stale = []
        return self.folder / name

    @contextmanager
    def noting_warnings(self, where: str = "") -> Iterator[None]:
        """Keep the block's quality warnings for the summary, and issue them again with `where`."""
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", QualityWarning)
                yield
        finally:
            for warning in caught:
                if issubclass(warning.category, QualityWarning):
                    message = f"{where}: {warning.message}" if where else str(warning.message)
                    if message not in self.summary["warnings"]:
                        self.summary["warnings"].append(message)
                    warnings.warn(message, QualityWarning, stacklevel=3)
                else:
                    warnings.warn(warning.message, stacklevel=3)

    @contextmanager
    def attempting(self, frames: tuple[int, ...]) -> Iterator[None]:
        """As `noting_warnings`; and if the frames' files are unusable, note that and go on."""
        where = f"frame {frames[0]}" if len(frames) == 1 else f"frames {frames[0]} and {frames[1]}"
        try:
            with self.noting_warnings(where):
                yield
        except WriteError:
            raise
        except InputError as error:
            self.failures.append(f"{where}: {error}")

    def describe_recording(self, recording: Recording) -> None:
        """Note what all frames share, and write the cameras if they were corrected."""
        experiment, calibration = recording.experiment, recording.calibration
        self.summary |= {"unit": experiment.volume.unit, "dt": experiment.dt, "voxel": recording.rig.voxel}
        self.summary["frame_period"] = None if experiment.double_frame else experiment.dt / experiment.stride
        self.summary["static_background"] = [static is not None for static in recording.static]
        if calibration is None:
            return
        self.report.show_calibration(calibration)
        self.summary["self_calibration"] = {
            "corrected": calibration.corrected,
            "shifts": calibration.shifts.tolist(),
        }
        if calibration.corrected:
            self.save()
            for k, camera in enumerate(calibration.rig.cameras, 1):
                if is_built_in(camera):
                    write_camera(self._path(f"corrected_cam{k}.json"), camera)

    def close(self) -> dict[str, Any]:
        """Write the report and return the summary; raise if a frame failed."""
        self.summary["failures"] = self.failures
        if self.summary["frames"] or self.summary["pairs"]:
            self.save()
            with atomic(self._path("report.html")) as partial:
                partial.write_text(self.report.render(self.summary), encoding="utf-8", errors="replace")
        if self.failures:
            more = f"\n... and {len(self.failures) - 5} more; see summary.json" if len(self.failures) > 5 else ""
            kept = f"\nThe other results are in {self.folder}." if self.summary["frames"] else ""
            raise InputError("\n".join(self.failures[:5]) + more + kept)
        return self.summary

    def add_particles(self, frame: int, found: Reconstruction) -> None:
        """Write one frame's particles."""
        write_particles(self._path(f"particles_{frame:04d}.csv"), found.particles)
        self.report.show_frame(frame, found)
        exposure = found.exposure
        pixels = int((~exposure.images.isnan()).sum()) / len(exposure.images)
        self.summary["frames"][f"{frame:04d}"] = {
            "particles": len(found.particles),
            "particles_per_pixel": len(found.particles) / pixels,
            "rounds": found.rounds,
            "modelled": found.modelled,
            "unexplained": found.unexplained,
            "blob_width": found.widths.tolist(),
            "intensity_scale": exposure.scales.tolist(),
            "noise": (exposure.noise * exposure.scales).tolist(),
            "background": exposure.backgrounds.tolist(),
        }
        self.save()

    def add_flow(self, frames: tuple[int, int], flow: FlowEstimate) -> None:
        """Write one pair's field, and its pairs if the method has any."""
        field, frame = flow.field, frames[0]
        self.report.show_flow(frames, field)
        write_flow(self._path(f"flow_{frame:04d}.nc"), field, self.summary["settings"], flow.multiplier)
        entry: dict[str, Any] = {"grid": field.shape, "mean_speed": float(field.velocity.norm(dim=3).mean())}
        if field.support is not None:
            entry["supported_share"] = int(field.support.count_nonzero()) / field.support.numel()
        if flow.pairs is not None:
            write_pairs(self._path(f"pairs_{frame:04d}.csv"), flow.pairs, field.dt)
            entry |= {"pairs": len(flow.pairs), "held_out_error": flow.held_out_error}
        self.summary["pairs"][f"{frame:04d}"] = {"frames": frames} | entry | flow.estimated
        self.save()

    def save(self) -> None:
        """Write the summary."""
        self.stopwatch.lap("writing")
        seconds = dict(self.stopwatch.seconds, total=sum(self.stopwatch.seconds.values()))
        self.summary["seconds"] = {stage: round(value, 3) for stage, value in seconds.items()}
        with atomic(self._path("summary.json")) as partial:
            partial.write_text(json.dumps(self.summary, indent=2) + "\n", encoding="utf-8")
