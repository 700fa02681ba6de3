"""Other programs' projects. Each module finds its main files in a folder, and reads one."""

from pathlib import Path

from torchpiv.errors import InputError, doubt
from torchpiv.io.paths import relative_to
from torchpiv.io.projects import davis, myptv, openlpt, openptv
from torchpiv.io.projects.base import Project

__all__ = ["Project", "read_project"]

_PROGRAMS = [(program.find, program.read) for program in (openptv, openlpt, myptv, davis)]


def _projects_in(folder: Path, faults: list[str]) -> list[Project]:
    found = []
    for find, read in _PROGRAMS:
        try:
            paths = find(folder)
        except InputError as error:
            paths = []
            faults.append(str(error))
        for path in paths:
            try:
                found.append(read(path))
            except InputError as error:
                faults.append(str(error))
    return found


def read_project(folder: Path) -> Project:
    """The project in `folder`, or else one level below it; of several, the first whose files are there."""
    faults: list[str] = []
    found = _projects_in(folder, faults)
    if not found and not faults:
        below = sorted(path for path in folder.glob("[!.]*") if path.is_dir())
        found = [project for path in below for project in _projects_in(path, faults)]
    for fault in faults:
        doubt(f"a project file is not used: {fault}")
    best = max(found, key=lambda project: bool(project.calibrations) + bool(project.sequences), default=Project())
    if others := [other.source for other in found if other is not best and other.source]:
        best.doubt("project", f"there is also {', '.join(relative_to(path, folder) for path in others)}")
    return best
