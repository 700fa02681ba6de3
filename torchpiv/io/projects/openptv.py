"""Projects of OpenPTV (`parameters/*.par`) and pyPTV (`parameters_*.yaml`)."""

import os
import re
from pathlib import Path

from torchpiv.errors import InputError
from torchpiv.io.cameras.openptv_settings import read_par, read_settings, settings_files
from torchpiv.io.images.files import is_image
from torchpiv.io.paths import locate, places
from torchpiv.io.projects.base import Project
from torchpiv.io.yaml_files import Document

SPLITTER = [0, 1, 3, 2]  # top left, top right, bottom right, bottom left
find = settings_files


def _numbered(folder: Path, base: str) -> dict[int, Path]:
    """The images whose names are `base` with a number, at its `%d` or else at its end."""
    for place in places(folder, base + "%d" * ("%" not in base)):
        start, *ends = re.split(r"%\d*\.?\d*[di]", place.name)
        if not ends or not os.path.isdir(place.parent):
            continue
        pattern = re.compile(re.escape(start) + r"(\d+)" + (re.escape(ends[0]) or r"(?:\.[a-z]+)?"), re.IGNORECASE)
        found = {int(match[1]): file for file in place.parent.iterdir() if (match := pattern.fullmatch(file.name))}
        if found and is_image(found[min(found)]):
            return dict(sorted(found.items()))
    return {}


def _take_sequences(project: Project, folder: Path, bases: list[str], span: list[float]) -> None:
    bases = list(dict.fromkeys(base for base in bases[: project.count] if base.strip("-")))  # dashes fill a gap
    found = [_numbered(folder, base) for base in bases]
    if not project.all_found("images", bases, [list(files.values()) for files in found]):
        return
    first, last = span
    project.sequences = [[file for number, file in files.items() if first <= number <= last] for files in found]
    if not all(project.sequences):
        project.sequences = [list(files.values()) for files in found]
        project.doubt("images", f"the project's frames, {first:.0f} to {last:.0f}, are absent, so all are taken")


def _par(path: Path, count: int) -> tuple[list[str], list[float]]:
    """The names in a `.par` file and its first `count` numbers; nothing if there is no such file."""
    names, numbers = read_par(path) if path.is_file() else ([], [])
    if path.is_file() and len(numbers) < count:
        raise InputError(f"{path}: has {len(numbers)} numbers, not {count}; it may be cut short")
    return names, numbers[:count]


def read(path: Path) -> Project:
    """The project whose parameter set is at `path`."""
    folder = path.parent.parent if path.parent.name.lower().startswith("parameters") else path.parent
    folder = folder if path.suffix == ".par" else path.parent
    names = read_settings(path).calibrations
    project = Project(path, len(names) or None)
    project.name_calibrations(names, [locate(folder, name) for name in names])
    if path.suffix == ".par":
        bases, span = _par(path.with_name("sequence.par"), 2)
        layers = _par(path.with_name("criteria.par"), 6)[1]
        x, z = layers[::3], layers[1:3] + layers[4:]
    else:
        document = Document(path)
        bases = document.texts("sequence.base_name")
        span = [document.number(f"sequence.{key}") for key in ("first", "last")] if bases else []
        keys = ("X_lay", "Zmin_lay", "Zmax_lay") if document.get("criteria") else ()
        layers = [value for key in keys for value in document.numbers(f"criteria.{key}", 2)]
        x, z = layers[:2], layers[2:]
        if document.flag("ptv.splitter"):
            order = document.numbers("ptv.splitter_order", 4) if document.get("ptv.splitter_order") else SPLITTER
            if sorted(order) != sorted(SPLITTER):
                raise InputError(f"{path}: ptv.splitter_order must hold each of 0 to 3 once, not {order}")
            bases, project.tiles = bases[:1], [int(tile) for tile in order][: project.count]
    if bases:
        _take_sequences(project, folder, bases, span)
    if layers:
        project.ranges = (sorted(x), None, [min(z), max(z)])
    return project
