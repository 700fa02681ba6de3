"""`experiment.toml`: what was recorded, and where it is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from torchpiv.cameras import Camera
from torchpiv.cameras.common_view import common_view
from torchpiv.core import Volume
from torchpiv.errors import InputError, collecting, doubt, require_choice, require_count, require_positive
from torchpiv.io.cameras.calibration import read_view
from torchpiv.io.entries import given_volume, pages_of, path_entry, patterns_of, source_of, switch_entry
from torchpiv.io.images.finding import list_files
from torchpiv.io.images.names import NUMBERINGS
from torchpiv.io.images.series import Series, series_of
from torchpiv.io.images.sources import Source
from torchpiv.io.images.timeline import Timeline, align
from torchpiv.io.paths import existing
from torchpiv.io.toml_files import checked_table, read_toml
from torchpiv.io.walls import wall_table
from torchpiv.methods import SETTING_TABLES, setting_names

_CAMERA_KEYS = "first", "last", "pages", "crop", "mask", "view", "stacked", "turned"


@dataclass(frozen=True, eq=False)
class Experiment:
    """A recording.

    Attributes:
        path: The file that describes it.
        volume: Where particles are sought.
        dt: Seconds between the two frames of a pair.
        cameras: Their calibrations.
        sources: Each camera's images.
        voxel: The length of a voxel, if given.
        overrides: The file's "images", "particles", "flow" and "walls" tables.
        stride: How many positions apart the two frames of a pair are.
        double_frame: Whether frames come in separate pairs: 0 and 1, then 2 and 3.
        volume_given: False if the file gives no limits, and `volume` is a box around all that the cameras see.
        instants: How many frame periods after the first each frame was taken; empty if there is no gap.
        account: How the frames' order was understood, in words.
        doubts: The warnings that reading it gave.
        calibrations: The files that the cameras came from, pictures of a plate included.
    """

    path: Path
    volume: Volume
    dt: float
    cameras: list[Camera]
    sources: list[Source]
    voxel: float | None = None
    overrides: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    stride: int = 1
    double_frame: bool = False
    volume_given: bool = True
    instants: Sequence[int] = ()
    account: str = ""
    doubts: Sequence[str] = ()
    calibrations: Sequence[Path] = ()

    def __len__(self) -> int:
        return len(self.sources[0].frames)

    @property
    def descriptions(self) -> list[Path]:
        """The files that it reads, other than its frames."""
        return [self.path, *self.calibrations, *(source.mask for source in self.sources if source.mask)]

    def image(self, camera: int, frame: int) -> Tensor:
        """One image, (rows, columns), in counts."""
        return self.sources[camera].read(frame)

    def file(self, camera: int, frame: int) -> Path:
        """The file that holds an image."""
        return self.sources[camera].frames[frame][0]

    def unbroken(self, first: int, second: int) -> bool:
        """Whether no frame is missing between two."""
        return not self.instants or self.instants[second] - self.instants[first] == second - first

    def pairs(self, frames: range) -> list[tuple[int, int]]:
        """The pairs that lie within `frames` and span no gap. With a step, each is paired with the next chosen."""
        if self.double_frame:
            return [(a, a + 1) for a in frames if a % 2 == 0 and a + 1 < frames.stop]
        gap = self.stride if frames.step == 1 else frames.step
        return [(a, a + gap) for a in frames if a + gap in frames and self.unbroken(a, a + gap)]

    def interval(self, first: int, second: int) -> float:
        """Seconds between two frames of a pair."""
        return self.dt * (second - first) / self.stride

    def images(self, frame: int) -> list[Tensor]:
        """All cameras' images at position `frame` of the sequence."""
        return [self.image(camera, frame) for camera in range(len(self.cameras))]


def _series(folder: Path, view: dict[str, Any], numbering: str) -> Series:
    first, last = (path_entry(key, view[key]) if key in view else None for key in ("first", "last"))
    found = list_files(folder, patterns_of(view), first, last, numbering)
    for message in found.doubts:
        doubt(message)
    if found.strays:
        doubt(
            f"{len(found.strays)} files that are not named like the frames are left out, such as {found.strays[0]}; "
            "narrow the pattern"
        )
    series = series_of(found, pages_of(view), bool(switch_entry("stacked", view)))
    if numbering == "ignore":
        size = max(series.parts, default=0) + 1
        return series._replace(values=[k // size for k in range(len(series.frames))], basis="in the order given")
    return series


def _timeline(folder: Path, views: list[dict[str, Any]], timing: dict[str, Any]) -> Timeline:
    stride, double, numbering = (
        timing.get("stride", 1),
        switch_entry("double_frame", timing),
        timing.get("numbering", "auto"),
    )
    require_count(stride=stride)
    require_choice("numbering", numbering, NUMBERINGS)
    cameras = [_series(folder, view, numbering) for view in views]
    if any(view.get("stacked") for view in views):
        if double is False:
            raise InputError("stacked images are double frames; remove double_frame = false")
        double = True
    if double and stride > 1:
        raise InputError("[timing] double_frame does not go with a stride")
    found = align(cameras, False if stride > 1 else double, any("first" in view or "pages" in view for view in views))
    for series in cameras:
        if series.period and abs(timing["dt"] / (series.period * stride) - 1) > 0.01 and not found.double_frame:
            doubt(
                f"dt is {timing['dt']:g}, but by the time stamps of {series.frames[0][0].name} a pair's frames are "
                f"{series.period * stride:.6g} seconds apart; correct it, unless the light was pulsed"
            )
            break
    return found


def _cameras(
    files: list[Path], views: list[dict[str, Any]], unit: str | None, volume: Volume | None
) -> tuple[list[Camera], str | None, list[Path]]:
    """The cameras, their unit, and all files that they came from. Each `plate.toml` is calibrated once."""
    cameras, plates = [], {}
    for k, (view, file) in enumerate(zip(views, files, strict=True), 1):
        require_count(view=view.get("view"))
        position, wanted = view.get("view", k) - 1, (unit or "").strip()
        if file.suffix.lower() == ".toml":
            from torchpiv.io.plates import read_plate  # its imports would slow every start

            if file not in plates:
                described = read_plate(file, wanted)
                plates[file] = described, described.calibrate(volume=volume)
            described, found = plates[file]
            position *= len(found) > 1
            if position >= len(found):
                raise InputError(f"{file}: has {len(found)} cameras, so there is no camera {position + 1}; set `view`")
            camera, implied = found[position].camera, described.unit
        else:
            camera, implied = read_view(file, position, wanted)
        cameras.append(camera)
        unit = implied or None if unit is None else unit
    return cameras, unit, files + [path for described, _ in plates.values() for path in described.files]


def _build(path: Path, document: dict[str, Any]) -> Experiment:
    document = checked_table("the file", document, ("timing", "camera"), ("volume", "walls", *SETTING_TABLES))
    box = checked_table("[volume]", document.get("volume", {}), (), ("min", "max", "unit", "voxel"))
    timing = checked_table("[timing]", document["timing"], ("dt",), ("stride", "double_frame", "numbering"))
    require_positive(dt=timing["dt"], voxel=box.get("voxel"))
    given, unit = given_volume(box), box.get("unit")
    if not isinstance(document["camera"], list) or len(document["camera"]) < 2:
        raise InputError("depth needs at least 2 cameras; give each a [[camera]] table, with double brackets")
    views = [
        checked_table(f"[[camera]] {k}", entry, ("images", "calibration"), _CAMERA_KEYS)
        for k, entry in enumerate(document["camera"], 1)
    ]
    timeline = _timeline(path.parent, views, timing)
    sources = [source_of(path.parent, view, frames) for view, frames in zip(views, timeline.frames, strict=True)]
    files = [existing(path.parent, path_entry("calibration", view["calibration"])) for view in views]
    cameras, unit, files = _cameras(files, views, unit, given)
    overrides = {
        name: checked_table(f"[{name}]", document[name], (), setting_names(name))
        for name in SETTING_TABLES
        if name in document
    }
    if "walls" in document:
        overrides["walls"] = wall_table(document["walls"], path.parent)
    limits = given or common_view(cameras, [c.shape or s.shape() for c, s in zip(cameras, sources, strict=True)])
    instants = timeline.instants
    return Experiment(
        path,
        Volume(limits.min, limits.max, (unit or "").strip()),
        float(timing["dt"]),
        cameras,
        sources,
        box.get("voxel"),
        overrides,
        timing.get("stride", 1),
        timeline.double_frame,
        given is not None,
        instants if instants[-1] >= len(instants) else (),
        timeline.account,
        calibrations=files,
    )


def load_experiment(path: Path | str) -> Experiment:
    """Read and check an `experiment.toml`, or the one in a folder. Images are read when they are needed."""
    path = Path(path)
    path = path / "experiment.toml" if path.is_dir() else path
    document, notes = read_toml(path), list[str]()
    try:
        with collecting(notes):
            experiment = _build(path, document)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    notes = list(dict.fromkeys(notes))
    for note in notes:
        doubt(note)
    return replace(experiment, doubts=notes)
