"""Finding the calibrations in a folder that nobody has described."""

import re
import warnings
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from torchpiv.cameras.fitting import POOR
from torchpiv.errors import InputError, QualityWarning
from torchpiv.io.cameras.calibration import UnknownFormatError, fit_targets, read_models
from torchpiv.io.images.files import is_image
from torchpiv.io.images.names import CAMERA_WORD
from torchpiv.io.projects.naming import MAX_CAMERAS, template

_MAX_BYTES = 2_000_000
_SCRATCH = r"(^|/)(raw|safety|resect)_?#\.ori$"  # OpenPTV's intermediate results
_SIDE_FILES = r"(\.(addpar|par|ya?ml|toml|py|m|md|html|nc|bck|bak|fix|crd|pdf|cihx?|chd)|_targets|imagenames\.txt|~)$"
_SUGGESTIVE = rf"{CAMERA_WORD}#|cal|soloff"

Views = list[tuple[Path, int | None]]


class Found(NamedTuple):
    """Sets of calibrations, likeliest first, and why files that look like calibrations are not among them.

    A set has each camera's file, and its position there if that holds several.
    """

    sets: list[Views]
    rejections: list[str]


def _count(path: Path, tables: bool) -> int:
    """How many cameras a file describes or, with `tables`, has target points for."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QualityWarning)
        if not tables:
            return len(found.cameras) if (found := read_models(path)) else 0
        errors = [entry.fit.error for entry in fit_targets(path)]
    if max(errors) > POOR:  # then it is some other table
        raise InputError(f"{path}: the camera misses its target points by {max(errors):.1f} pixels")
    return len(errors)


def _sets(folder: Path, families: list[list[Path]], tables: bool, faults: dict[Path, InputError]) -> list[Views]:
    sets: list[Views] = []
    singles: dict[tuple[Path, str], Views] = defaultdict(list)
    for family in families:
        counts = {}
        for file in family:
            try:
                counts[file] = 0 if file in faults else _count(folder / file, tables)
            except InputError as error:
                faults[file] = error
        sets += [[(file, view) for view in range(count)] for file, count in counts.items() if count > 1]
        if 2 * list(counts.values()).count(1) >= len(family):  # a damaged one keeps its place among the others
            views = singles[family[0].parent, family[0].suffix] if len(family) == 1 else []
            views += [(file, None) for file in family]
            sets += [views] if len(family) > 1 else []
    return sets + list(singles.values())


def find_calibrations(folder: Path, families: list[list[Path]], cameras: int | None) -> Found:
    """The calibrations among the `families` of files below `folder`: models, or else tables of target points."""
    names = {template(family[0]) for family in families}
    candidates, rejections = [], []
    for family in families:
        name, first = template(family[0]), folder / family[0]
        twin = re.sub(r"y(\.\w+)$", r"x\1", name)  # proPTV has two files for each camera
        if re.search(_SCRATCH, name):
            rejections.append(f"{first}: is a scratch file of OpenPTV; name it by hand if it is the calibration")
        elif len(family) > MAX_CAMERAS or re.search(_SIDE_FILES, name) or (twin != name and twin in names):
            continue
        elif first.stat().st_size <= _MAX_BYTES and not is_image(first):
            candidates.append(family)
    faults: dict[Path, InputError] = {}
    sets = _sets(folder, candidates, False, faults)
    if max(map(len, sets), default=0) < 2:
        sets += _sets(folder, candidates, True, faults)
    sets.sort(key=lambda views: (len(views) < 2, len(views) != cameras, len(views[0][0].parts), -len(views)))
    complete = bool(sets) and len(sets[0]) > 1
    rejections = [] if complete else rejections
    for file, error in faults.items():
        suggestive = re.search(_SUGGESTIVE, template(file) if not complete else template(Path(file.name)))
        if file.suffix.lower() == ".ori" or (suggestive and not (complete and isinstance(error, UnknownFormatError))):
            rejections.append(str(error))
    return Found(sets, rejections)
