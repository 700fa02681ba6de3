"""`experiment.toml`: what was recorded, and where it is."""

import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from torch import Tensor

from torchpiv.cameras import Camera
from torchpiv.core import Volume
from torchpiv.errors import InputError, require_choice, require_positive
from torchpiv.flow import DescriptorSettings, PairSettings
from torchpiv.imaging import ImageSettings
from torchpiv.io.calibration import read_camera
from torchpiv.io.images import find_images, read_image
from torchpiv.io.text import read_text
from torchpiv.reconstruction import AdaptiveSettings, IPRSettings

SETTING_TABLES: dict[str, tuple[Any, ...]] = {
    "images": (ImageSettings,),
    "particles": (AdaptiveSettings, IPRSettings),
    "flow": (PairSettings, DescriptorSettings),
}


@dataclass(frozen=True, eq=False)
class Experiment:
    """A recording.

    Attributes:
        path: The file that describes it.
        volume: Where particles are sought.
        dt: Seconds between the two frames of a pair.
        cameras: Their calibrations.
        files: For each camera, its images in time order.
        voxel: The length of a voxel, if given.
        overrides: The file's "images", "particles" and "flow" tables.
    """

    path: Path
    volume: Volume
    dt: float
    cameras: list[Camera]
    files: list[list[Path]]
    voxel: float | None = None
    overrides: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.files[0])

    def image(self, camera: int, frame: int) -> Tensor:
        """One image, (rows, columns), in counts."""
        return read_image(self.files[camera][frame])

    def images(self, frame: int) -> list[Tensor]:
        """All cameras' images at position `frame` of the sequence."""
        return [self.image(camera, frame) for camera in range(len(self.cameras))]


def setting_names(table: str) -> list[str]:
    """The keys that a table of settings may have, under any method."""
    return list(dict.fromkeys(entry.name for kind in SETTING_TABLES[table] for entry in fields(kind)))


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
        raise InputError(
            f"[volume] {name} must be three numbers with decimal points, as [0, -1.5, 2], not {value!r}"
        )
    return value


def _parse(text: str) -> dict[str, Any]:
    lines = []
    for line in text.translate(str.maketrans("\u201c\u201d\u2018\u2019", "\"\"''")).split("\n"):
        # In a path, a backslash is a Windows separator; TOML would read "cam\t1" as a tab.
        key = line.partition("=")[0].strip().lower()
        lines.append(
            line.replace("\\\\", "/").replace("\\", "/") if key in ("images", "calibration", "mask") else line
        )
    try:
        return tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"is not valid TOML: {error}; numbers take a decimal point, and text takes quotes"
        ) from error


def _build(path: Path, document: dict[str, Any]) -> Experiment:
    document = _table("the file", document, ("volume", "timing", "camera"), SETTING_TABLES)
    box = _table("[volume]", document["volume"], ("min", "max", "unit"), ("voxel",))
    timing = _table("[timing]", document["timing"], ("dt",))
    require_positive(dt=timing["dt"], voxel=box.get("voxel"))
    if not isinstance(box["unit"], str):
        raise InputError(f'[volume] unit must be text, such as "mm", not {box["unit"]!r}')
    volume = Volume(_corner("min", box["min"]), _corner("max", box["max"]), box["unit"].strip())
    if not isinstance(document["camera"], list) or len(document["camera"]) < 2:
        raise InputError("depth needs at least 2 cameras; give each a [[camera]] table, with double brackets")
    views = [
        _table(f"[[camera]] {k}", view, ("images", "calibration"))
        for k, view in enumerate(document["camera"], 1)
    ]
    files = [find_images(path.parent, _path("images", view["images"])) for view in views]
    if len({len(images) for images in files}) > 1:
        counts = ", ".join(f"camera {k} has {len(images)}" for k, images in enumerate(files, 1))
        raise InputError(
            f"the cameras have unequal numbers of frames ({counts}); narrow the patterns or add the missing files"
        )
    cameras = [read_camera(path.parent / _path("calibration", view["calibration"])) for view in views]
    overrides = {
        name: _table(f"[{name}]", document[name], (), setting_names(name))
        for name in SETTING_TABLES
        if name in document
    }
    return Experiment(path, volume, float(timing["dt"]), cameras, files, box.get("voxel"), overrides)


def load_experiment(path: Path | str) -> Experiment:
    """Read and check an `experiment.toml`, or the one in a folder. Images are read when they are needed."""
    path = Path(path)
    path = path / "experiment.toml" if path.is_dir() else path
    text = read_text(path)
    try:
        return _build(path, _parse(text))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
