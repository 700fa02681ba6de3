"""`plate.toml`: a calibration plate, and where each camera's pictures of it are."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpiv.core import Volume
from torchpiv.errors import InputError
from torchpiv.io.columns import positions
from torchpiv.io.entries import given_volume, pages_of, path_entry, patterns_of, source_of
from torchpiv.io.images.files import count_pages
from torchpiv.io.images.finding import find_images, list_files
from torchpiv.io.images.sources import Source
from torchpiv.io.paths import existing, relative_to
from torchpiv.io.tables import read_table
from torchpiv.io.toml_files import checked_table, read_toml
from torchpiv.io.units import factor
from torchpiv.plates import Pictures, Plate, PlateCamera, calibrate_plate

_PLATE_KEYS = "pitch", "unit", "levels", "step", "marks", "pattern"
_CAMERA_KEYS = "z", "origin", "x_mark", "y_mark", "trusted", "pages", "crop", "mask", "turned"


class _Images(Sequence[Tensor]):
    """Each is read when it is asked for."""

    def __init__(self, source: Source) -> None:
        self.source = source

    def __len__(self) -> int:
        return len(self.source.frames)

    def __getitem__(self, position: Any) -> Any:
        return self.source.read(position)


@contextmanager
def _naming(source: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


class PlateFile(NamedTuple):
    """What the file at `path` says, in `unit`. `volume` is what the plate should cover; `files` are all it names."""

    path: Path
    plate: Plate
    pictures: list[Pictures]
    unit: str
    volume: Volume | None
    files: list[Path]

    def calibrate(self, model: str | None = None, volume: Volume | None = None) -> list[PlateCamera]:
        """The cameras, with a warning if the plate does not cover `volume`, or else the file's own."""
        with _naming(self.path):
            return calibrate_plate(self.plate, self.pictures, model, volume or self.volume)


def _numbers(name: str, value: object, example: str, depth: int = 1) -> Any:
    """`value`, if it is None, a number, or lists of numbers no deeper than `depth`."""
    if isinstance(value, list) and depth:
        return [_numbers(name, part, example, depth - 1) for part in value]
    if value is not None and type(value) not in (int, float):
        raise InputError(f"{name} must be written like {example}, without quotes, but has {value!r}")
    return value


def _marks(path: Path, unit: str) -> tuple[Tensor, str]:
    """The places (N, 3) in a table, and their unit: `unit`, or else the table's own."""
    table = read_table(path)
    columns = next(iter(positions(table.names)), []) if table.header else table.unlabelled(3)
    if len(columns) != 3:
        raise InputError(
            f"{path}: a target's marks need the columns X Y Z, perhaps after a number; name them in a header"
        )
    scales, unit = table.scales(columns, unit)
    return torch.from_numpy(table.numbers(columns) * scales), unit


def _files(folder: Path, pattern: str) -> list[Path]:
    """In the order of their numbers, which may have signs, or else of their names."""
    files = find_images(folder, pattern)
    with suppress(InputError):
        ordered = list_files(folder, [pattern]).files
        files = ordered if len(ordered) == len(files) else files
    return files


def _source(folder: Path, view: dict[str, Any], planes: int | None) -> Source:
    """Every page is an image, unless there is a z for each file: then the first is, as of a double frame."""
    files = [file for pattern in patterns_of(view) for file in _files(folder, pattern)]
    pages = slice(1) if planes == len(files) and "pages" not in view else pages_of(view)
    return source_of(folder, view, [(file, page) for file in files for page in range(count_pages(file))[pages]])


def _pictures(folder: Path, view: dict[str, Any], scale: float) -> tuple[Pictures, list[Path]]:
    z = _numbers("z", view.get("z"), "[0.0, 5.0]")
    z = z if z is None or isinstance(z, list) else [z]
    pixels = [_numbers(key, view.get(key), "[512, 400]", 2) for key in ("origin", "x_mark", "y_mark")]
    source = _source(folder, view, None if z is None else len(z))
    paged = {file for file, page in source.frames if page}
    names = [relative_to(file, folder.resolve()) + f", page {page}" * (file in paged) for file, page in source.frames]
    pictures = Pictures(_Images(source), z, pixels[0], pixels[1], pixels[2], view.get("trusted", False), names)
    files = [file for file, _ in source.frames] + [source.mask] * bool(source.mask)
    return replace(pictures, z=z and [scale * own for own in z]), list(filter(None, files))


def _build(path: Path, document: dict[str, Any], unit: str) -> PlateFile:
    document = checked_table("the file", document, ("plate", "camera"), ("volume",))
    table = checked_table("[plate]", document["plate"], (), _PLATE_KEYS)
    own, marks, files = table.get("unit", ""), None, []
    if not isinstance(own, str):
        raise InputError(f'[plate] unit must be text, such as "mm", not {own!r}')
    if "marks" in table:
        files.append(existing(path.parent, path_entry("marks", table["marks"])))
        marks, own = _marks(files[0], own.strip())
    scale, unit = factor(own.strip(), unit), unit or own.strip()

    plate = Plate(table.get("pitch"), table.get("levels", 1), table.get("step"), marks, table.get("pattern"))
    lengths = {key: scale * value for key in ("pitch", "step", "marks") if (value := getattr(plate, key)) is not None}
    box = checked_table("[volume]", document.get("volume", {}), (), ("min", "max", "unit"))
    if volume := given_volume(box):
        stretch = factor(box.get("unit", own).strip(), unit)
        volume = Volume(stretch * volume.min, stretch * volume.max, unit)
    if not isinstance(document["camera"], list) or not document["camera"]:
        raise InputError("give each camera a [[camera]] table, with double brackets")
    cameras = []
    for k, entry in enumerate(document["camera"], 1):
        view = checked_table(f"[[camera]] {k}", entry, ("images",), _CAMERA_KEYS)
        with _naming(f"camera {k}"):
            pictures, used = _pictures(path.parent, view, scale)
        cameras.append(pictures)
        files += used
    return PlateFile(path, replace(plate, **lengths), cameras, unit, volume, list(dict.fromkeys(files)))


def read_plate(path: Path | str, unit: str = "") -> PlateFile:
    """Read and check a `plate.toml`. Its lengths are converted to `unit`, if that is given."""
    path = Path(path)
    document = read_toml(path)
    with _naming(path):
        return _build(path, document, unit)
