"""`experiment.toml`: what was recorded, and where it is."""

import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor

from torchpiv.cameras import Camera
from torchpiv.cameras.common_view import common_view
from torchpiv.core import Volume
from torchpiv.errors import InputError, require_choice, require_count, require_positive
from torchpiv.io.cameras.calibration import read_view
from torchpiv.io.images.sources import Source, list_files, list_pages, parse_slice
from torchpiv.io.paths import existing
from torchpiv.io.text import read_text
from torchpiv.methods import SETTING_TABLES, setting_names

_PATHS = ("images", "calibration", "mask", "first", "last")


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
        overrides: The file's "images", "particles" and "flow" tables.
        stride: How many positions apart the two frames of a pair are.
        double_frame: Whether frames come in separate pairs: 0 and 1, then 2 and 3.
        volume_given: False if the file gives no limits, and `volume` is a box around all that the cameras see.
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

    def __len__(self) -> int:
        return len(self.sources[0].frames)

    def image(self, camera: int, frame: int) -> Tensor:
        """One image, (rows, columns), in counts."""
        return self.sources[camera].read(frame)

    def file(self, camera: int, frame: int) -> Path:
        """The file that holds an image."""
        return self.sources[camera].frames[frame][0]

    def pairs(self, frames: range) -> list[tuple[int, int]]:
        """The pairs that lie within `frames`. With a step, each is paired with the next that is chosen."""
        if self.double_frame:
            return [(a, a + 1) for a in frames if a % 2 == 0 and a + 1 < frames.stop]
        gap = self.stride if frames.step == 1 else frames.step
        return [(a, a + gap) for a in frames if a + gap in frames]

    def interval(self, first: int, second: int) -> float:
        """Seconds between two frames of a pair."""
        return self.dt * (second - first) / self.stride

    def images(self, frame: int) -> list[Tensor]:
        """All cameras' images at position `frame` of the sequence."""
        return [self.image(camera, frame) for camera in range(len(self.cameras))]


def _table(name: str, table: object, required: Iterable[str], optional: Iterable[str] = ()) -> dict[str, Any]:
    """`table` with its keys in lower case, all of them known and none of the required missing."""
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table, not {table!r}")
    required = list(required)
    lowered = {key.strip().lower(): value for key, value in table.items()}
    if len(lowered) < len(table):
        raise InputError(f"{name} has keys that differ only in case; keep one of each")
    for key in lowered:
        require_choice(f"key in {name}:", key, [*required, *optional])
    for key in required:
        if key not in lowered:
            raise InputError(f"{name} lacks {key!r}; add it")
    return lowered


def _path(name: str, value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{name} must be a path in quotes, not {value!r}")
    return value.strip().replace("\\", "/")


def _corner(name: str, value: object) -> list[float]:
    if not isinstance(value, list) or len(value) != 3 or any(type(x) not in (int, float) for x in value):
        raise InputError(f"[volume] {name} must be three numbers with decimal points, as [0, -1.5, 2], not {value!r}")
    return value


def _parse(text: str) -> dict[str, Any]:
    lines = []
    for line in text.translate(str.maketrans("\u201c\u201d\u2018\u2019", "\"\"''")).split("\n"):
        # In a path, a backslash is a Windows separator; TOML would read "cam\t1" as a tab.
        key = line.partition("=")[0].strip().lower()
        lines.append(line.replace("\\\\", "/").replace("\\", "/") if key in _PATHS else line)
    try:
        return tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"is not valid TOML: {error}; numbers take a decimal point, and text takes quotes") from error


def _source(folder: Path, view: dict[str, Any]) -> Source:
    pages, crop = view.get("pages", ":"), view.get("crop")
    pages = slice(pages, pages + 1) if type(pages) is int else parse_slice(str(pages))
    if crop is not None and not (
        isinstance(crop, list) and len(crop) == 4 and all(type(n) is int and n >= 0 for n in crop) and min(crop[2:]) > 0
    ):
        raise InputError(f"crop must be [left, top, width, height] in whole pixels, not {crop!r}")
    patterns = view["images"] if isinstance(view["images"], list) and view["images"] else [view["images"]]
    ends = (_path(key, view[key]) if key in view else None for key in ("first", "last"))
    files = list_files(folder, [_path("images", pattern) for pattern in patterns], *ends)
    mask = existing(folder, _path("mask", view["mask"])) if "mask" in view else None
    return Source(list_pages(files, pages), tuple(crop) if crop else None, mask)


def _given_volume(box: dict[str, Any]) -> Volume | None:
    """The limits in `[volume]`, if it has them."""
    if not isinstance(box.get("unit", ""), str):
        raise InputError(f'[volume] unit must be text, such as "mm", not {box["unit"]!r}')
    if ("min" in box) != ("max" in box):
        raise InputError("[volume] has only one of min and max; give both, or neither to have the volume found")
    return Volume(_corner("min", box["min"]), _corner("max", box["max"])) if "min" in box else None


def _build(path: Path, document: dict[str, Any]) -> Experiment:
    document = _table("the file", document, ("timing", "camera"), ("volume", *SETTING_TABLES))
    box = _table("[volume]", document.get("volume", {}), (), ("min", "max", "unit", "voxel"))
    timing = _table("[timing]", document["timing"], ("dt",), ("stride", "double_frame"))
    stride, double = timing.get("stride", 1), timing.get("double_frame", False)
    require_positive(dt=timing["dt"], voxel=box.get("voxel"))
    require_count(stride=stride)
    if not isinstance(double, bool) or (double and stride > 1):
        raise InputError("[timing] double_frame must be true or false, and does not go with a stride")
    given = _given_volume(box)
    if not isinstance(document["camera"], list) or len(document["camera"]) < 2:
        raise InputError("depth needs at least 2 cameras; give each a [[camera]] table, with double brackets")
    sources, cameras, units = [], [], set()
    for k, entry in enumerate(document["camera"], 1):
        optional = "first", "last", "pages", "crop", "mask", "view"
        view = _table(f"[[camera]] {k}", entry, ("images", "calibration"), optional)
        require_count(view=view.get("view"))
        sources.append(_source(path.parent, view))
        calibration = existing(path.parent, _path("calibration", view["calibration"]))
        camera, unit = read_view(calibration, view.get("view", k) - 1)
        cameras.append(camera)
        units.add(unit)
    counts = [len(source.frames) for source in sources]
    if len(set(counts)) > 1:
        listed = ", ".join(f"camera {k} has {count}" for k, count in enumerate(counts, 1))
        raise InputError(
            f"the cameras have unequal numbers of frames ({listed}); narrow the patterns or add the missing files"
        )
    if double and counts[0] % 2:
        raise InputError(f"double frames come in twos, but there are {counts[0]} images for each camera")
    overrides = {
        name: _table(f"[{name}]", document[name], (), setting_names(name))
        for name in SETTING_TABLES
        if name in document
    }
    limits = given or common_view(cameras, [c.shape or s.shape() for c, s in zip(cameras, sources, strict=True)])
    volume = Volume(limits.min, limits.max, box.get("unit", max(units)).strip())
    dt, voxel = float(timing["dt"]), box.get("voxel")
    return Experiment(path, volume, dt, cameras, sources, voxel, overrides, stride, double, given is not None)


def load_experiment(path: Path | str) -> Experiment:
    """Read and check an `experiment.toml`, or the one in a folder. Images are read when they are needed."""
    path = Path(path)
    path = path / "experiment.toml" if path.is_dir() else path
    text = read_text(path)
    try:
        return _build(path, _parse(text))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
