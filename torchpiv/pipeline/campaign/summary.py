"""What `summary.json` says. A result counts once it is listed there."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchpiv.core import Volume
from torchpiv.errors import InputError
from torchpiv.io import Experiment, read_camera
from torchpiv.pipeline.campaign import provenance
from torchpiv.pipeline.campaign.folder import Folder
from torchpiv.pipeline.campaign.ledger import Ledger, heading, in_order
from torchpiv.pipeline.campaign.tasks import Outcome
from torchpiv.pipeline.recording import Recording, Setup


def _other_results(folder: Path, cause: str = "") -> InputError:
    return InputError(
        f"{folder}: holds results from other inputs or settings{cause}; choose another folder, or "
        "replace them with --overwrite"
    )


class Summary(Ledger):
    """Of frames and pairs, from the images of an `experiment` if there is one. What an assimilation added is kept."""

    def __init__(self, job: Mapping[str, Any], experiment: Experiment | None) -> None:
        super().__init__(job)
        self.values = heading() | self.values
        self._experiment = experiment

    @property
    def entries(self) -> dict[str, dict[str, Any]]:
        """See `Ledger`."""
        return self.values["frames"]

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
        dark = next(iter(values["frames"].values())).get("dark")  # results of 0.1 do not say
        setup = Setup(values["image_shapes"], values["background_frames"], None, volume, dark)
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

    def require_any(self, folder: Path, goal: str) -> None:
        """Raise if there is none of the `goal`: "particles", "tracks" or "fields"."""
        frames = self.entries
        particles = any(entry["particles"] for entry in frames.values())
        tracks = any(entry["tracks"] for entry in self.values.get("tracks", {}).values())
        if not {"particles": particles, "tracks": tracks, "fields": self.values["pairs"]}[goal]:
            nothing = "no field was written" if goal == "fields" else "the tables are empty"
            cause = "no particles could be paired" if particles or not frames else "no particles were found"
            raise InputError(
                f"nothing was measured, and {nothing}: {cause}; see the warnings, and {folder / 'report.html'}"
            )

    def _own(self, folder: Folder, earlier: dict[str, Any] | None) -> dict[str, Any] | None:
        return earlier

    def _refusal(self, folder: Path, key: str | None = None, earlier: object = None) -> InputError:
        return _other_results(folder)

    def _adopt(self, folder: Path, earlier: dict[str, Any], own: dict[str, Any]) -> None:
        experiment = self._experiment
        pairs = [entry["frames"] for entry in own["pairs"].values()]
        sound = all(type(own[key]) is type(value) for key, value in self.values.items() if key != "failures")
        sound &= all(
            entry["range"] + entry["joined"] + entry["tracks"] >= 0 for entry in own.get("tracks", {}).values()
        )
        sound &= all(len(entry["window"]) == 2 for entry in own.get("fluid", {}).values())
        sound &= not experiment or all(b >= len(experiment) or experiment.unbroken(a, b) for a, b in pairs)
        if not sound:
            raise _other_results(folder)
        if experiment and (changed := provenance.changed_frame(experiment, own["images"])) is not None:
            raise _other_results(folder, f" (the images of frame {changed} have changed)")
        super()._adopt(folder, earlier, own)
