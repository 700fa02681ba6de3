"""What `summary.json` says. A result counts once it is listed there."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchpiv.core import Volume
from torchpiv.errors import InputError
from torchpiv.io import Experiment, read_camera
from torchpiv.io.results.grid_files import FORMAT_VERSION
from torchpiv.io.results.listing import DAMAGED
from torchpiv.pipeline.campaign import provenance
from torchpiv.pipeline.campaign.ledger import Ledger, given, in_order, stored
from torchpiv.pipeline.campaign.tasks import Outcome
from torchpiv.pipeline.recording import Recording, Setup
from torchpiv.version import __version__


def heading() -> dict[str, Any]:
    """What the summary of any folder starts with."""
    return {"format_version": FORMAT_VERSION, "torchpiv_version": __version__, "frames": {}, "pairs": {}, "images": {}}


class Summary(Ledger):
    """Of frames and pairs. What an assimilation has added is kept."""

    def __init__(self, job: Mapping[str, Any]) -> None:
        super().__init__(job)
        self.values = heading() | self.values

    def resume(self, folder: Path, experiment: Experiment | None) -> None:
        """Go on from the summary in `folder`, which must be of the same job and of the `experiment`'s images."""
        try:
            earlier: dict[str, Any] = stored(folder) | {"failures": []}
            same = all(given(earlier[key]) == given(value) for key, value in self.job.items())
            same &= all(type(earlier[key]) is type(value) for key, value in self.values.items())
            same &= all(
                entry["range"] + entry["joined"] + entry["tracks"] >= 0 for entry in earlier.get("tracks", {}).values()
            )
            same &= all(len(entry["window"]) == 2 for entry in earlier.get("fluid", {}).values())
            pairs = [entry["frames"] for entry in earlier["pairs"].values()]
            same &= not experiment or all(b >= len(experiment) or experiment.unbroken(a, b) for a, b in pairs)
            changed = provenance.changed_frame(experiment, earlier["images"]) if same and experiment else None
        except DAMAGED:
            same, changed = False, None
        if not same or changed is not None:
            cause = f" (the images of frame {changed} have changed)" if same else ""
            raise InputError(
                f"{folder}: holds results from other inputs or settings{cause}; choose another folder, or "
                "replace them with --overwrite"
            )
        self._adopt(earlier)

    def entry(self, group: str, frame: int) -> dict[str, Any] | None:
        """What "frames" or "pairs" lists for a `frame`."""
        return self.values[group].get(f"{frame:04d}")

    @property
    def grid_spacing(self) -> float | None:
        """That of the fields so far, if it followed the particles."""
        return next((entry.get("grid_spacing") for entry in self.values["pairs"].values()), None)

    def setup(self, folder: Path, experiment: Experiment) -> Setup | None:
        """What an earlier run into `folder` settled for the whole recording."""
        values = self.values
        if not values["frames"]:
            return None
        cameras, calibration, corners = experiment.cameras, values.get("self_calibration", {}), values.get("volume")
        volume = corners and Volume(corners[0], corners[1], values["unit"])
        setup = Setup(values["image_shapes"], values["background_frames"], None, volume)
        if calibration.get("corrected"):
            try:
                cameras = [read_camera(folder / f"corrected_cam{k}.json") for k in range(1, len(cameras) + 1)]
            except InputError:
                return setup
            if provenance.of_cameras(cameras) != calibration["cameras"]:
                return setup
        return setup._replace(cameras=cameras)

    def describe(self, recording: Recording) -> None:
        """Note what all frames share."""
        experiment, calibration, setup, rig = (
            recording.experiment,
            recording.calibration,
            recording.setup,
            recording.rig,
        )
        self.values |= {
            "unit": experiment.volume.unit,
            "dt": experiment.dt,
            "voxel": rig.voxel,
            "volume": [rig.volume.min.tolist(), rig.volume.max.tolist()],
            "frame_period": None if experiment.double_frame else experiment.dt / experiment.stride,
            "sequence": experiment.account,
            "instants": list(experiment.instants) if experiment.instants and not experiment.double_frame else None,
            "static_background": [static is not None for static in recording.static],
            "image_shapes": [list(shape) for shape in setup.shapes],
            "background_frames": setup.background_frames,
        }
        if walls := recording.settings.walls:
            self.values["walls"] = walls.names
        self.warnings.note(experiment.doubts)
        self.warn(())
        self.mark({frame: recording.marks[frame] for frame in setup.background_frames if frame in recording.marks})
        if calibration is not None:
            self.values["self_calibration"] = {
                "corrected": calibration.corrected,
                "shifts": calibration.shifts.tolist(),
                "cameras": provenance.of_cameras(calibration.rig.cameras),
            }

    def mark(self, marks: Mapping[int, str]) -> None:
        """Note the provenance of frames that were read."""
        self.values["images"] |= {f"{frame:04d}": mark for frame, mark in marks.items()}

    def record(self, outcome: Outcome) -> None:
        """See `Ledger`."""
        self.values["frames"] |= outcome.frames
        self.values["pairs"] |= outcome.pairs
        if outcome.tracks:
            self.values["tracks"].update(outcome.tracks)
            self.values.pop("track_lengths", None)
            for entry in self.values.get("fluid", {}).values():
                if any(entry["window"][0] <= int(name) <= entry["window"][1] for name in outcome.tracks):
                    entry["outdated"] = True
        self.mark(outcome.marks)

    def current(self) -> dict[str, Any]:
        """The `values` in order, with the totals up to now."""
        self._count_seconds()
        values = self.values
        if boxes := [box for entry in values["frames"].values() if (box := entry.get("lit_region"))]:
            lows, highs = (zip(*corners, strict=True) for corners in zip(*boxes, strict=True))
            values["lit_region"] = [list(map(min, lows)), list(map(max, highs))]
        for key in values.keys() & {"frames", "pairs", "tracks", "images"}:
            values[key] = in_order(values[key])
        return values

    def require_success(self, folder: Path, goal: str) -> None:
        """Raise if a frame failed, or if there is none of the `goal`: "particles", "tracks" or "fields"."""
        frames = self.values["frames"]
        self._refuse_failures(folder, bool(frames))
        particles = any(entry["particles"] for entry in frames.values())
        tracks = any(entry["tracks"] for entry in self.values.get("tracks", {}).values())
        if not {"particles": particles, "tracks": tracks, "fields": self.values["pairs"]}[goal]:
            nothing = "no field was written" if goal == "fields" else "the tables are empty"
            cause = "no particles could be paired" if particles or not frames else "no particles were found"
            raise InputError(
                f"nothing was measured, and {nothing}: {cause}; see the warnings, and {folder / 'report.html'}"
            )
