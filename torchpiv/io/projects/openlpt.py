"""Projects of OpenLPT: `config.txt`, or the old `trackingconfig.txt` with its `iprconfig.txt`."""

import re
from contextlib import suppress
from pathlib import Path

from torchpiv.errors import InputError
from torchpiv.io.lines import Lines
from torchpiv.io.paths import locate
from torchpiv.io.projects.base import Project
from torchpiv.io.text import read_text


def _is_old(lines: Lines) -> bool:
    return lines.first.isdigit()


def find(folder: Path) -> list[Path]:
    """The main configurations in `folder`. Those of single stages start otherwise, or name no lists of images."""
    found = []
    for path in sorted(folder.glob("*[oO][nN][fF][iI][gG]*.[tT][xX][tT]"), key=lambda p: (len(p.name), p.name)):
        with suppress(InputError):
            lines = Lines(read_text(path))
            if _is_old(lines):
                count = int(lines.first)
                names = [line.lower() for _, line in lines.rest[1 + count : 1 + 2 * count]]
                if count > 1 and names and all(name.endswith(".txt") for name in names):
                    found.append(path)
            elif re.fullmatch(r"\d+\s*[,;\s]\s*\d+", lines.first):
                found.append(path)
    return found


def _take_sequences(project: Project, folder: Path, names: list[str], frames: slice) -> None:
    """Take the `frames` of the lists of images that `names` are. Lists often run on past the files that were kept."""
    lists = [locate(folder, name) for name in names]
    if not project.all_found("images", names, lists):
        return
    sequences = []
    for path in filter(None, lists):
        listed = [line.strip() for line in read_text(path).split("\n") if line.strip()][frames]
        files = [file for name in listed if (file := locate(folder, name) or locate(path.parent, name))]
        if len(files) < len(listed):
            project.doubt("images", f"only {len(files)} of the project's {len(listed)} frames were found")
        sequences.append(files)
    if project.all_found("images", [f"the images in {name}" for name in names], sequences):
        project.sequences = sequences


def _read_new(project: Project, folder: Path, lines: Lines) -> None:
    first, last = lines.numbers("the frame range", 2).long().tolist()
    rate = float(lines.numbers("the frame rate", 1))
    project.dt = 1 / rate if rate > 0 and rate != 1 else None  # 1 is what it writes when it is not told
    lines.numbers("the number of threads", 1)
    project.count = int(lines.numbers("the number of cameras", 1))
    names = [re.sub(r"\s*[,;]\s*\d+$", "", lines.text("a camera's file")) for _ in range(project.count)]
    lists = [lines.text("a camera's list of images") for _ in range(project.count)]
    project.limit(lines.numbers("the volume", 6).tolist())
    project.name_calibrations(names, [locate(folder, name) for name in names])
    _take_sequences(project, folder, lists, slice(first, last + 1))


def _read_old(project: Project, folder: Path, lines: Lines) -> None:
    project.count = int(lines.numbers("the number of cameras", 1))
    lines.matrix("the cameras' numbers", project.count, 1)
    lists = [lines.text("a camera's list of images") for _ in range(project.count)]
    stage = lines.text("the IPR configuration")
    lines.text("the predictive field")
    first, last = lines.matrix("the frame range", 2, 1)[:, 0].long().tolist()
    lines.text("the file of matches")
    lines.text("the file of tracks")
    project.limit(lines.matrix("the volume", 6, 1)[:, 0].tolist())
    _take_sequences(project, folder, lists, slice(max(first - 1, 0), last))
    path = locate(folder, stage)
    if project.all_found("calibration", [stage], [path]) and path:
        names = [line for _, line in Lines(read_text(path)).rest if not line.isdigit()][:1]
        project.name_calibrations(names, [locate(folder, name) for name in names])
        project.calibrations = [(file, view) for file, _ in project.calibrations for view in range(project.count)]


def read(path: Path) -> Project:
    """The project whose main configuration is at `path`."""
    project, lines = Project(path), Lines(read_text(path))
    try:
        (_read_old if _is_old(lines) else _read_new)(project, path.parent, lines)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return project
