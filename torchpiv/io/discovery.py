"""Finding the images and calibrations in a folder that nobody has described."""

import glob
import re
import warnings
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from torchpiv.cameras import Camera
from torchpiv.errors import InputError, QualityWarning
from torchpiv.io.calibration import read_camera
from torchpiv.io.images import is_image, natural_key

_MAX_DEPTH = 4
_MAX_CALIBRATION = 2_000_000  # bytes
_SAMPLE = 16  # a family with more members than this holds frames, not cameras


def _families(folder: Path) -> list[list[Path]]:
    """The files below `folder`, relative to it, grouped by their path with all numbers taken out."""
    families = defaultdict(list)
    for depth in range(1, _MAX_DEPTH + 1):
        for name in glob.glob("/".join("*" * depth), root_dir=folder):
            if (folder / name).is_file():
                families[re.sub(r"\d+", "#", name.lower())].append(Path(name))
    return [sorted(family, key=natural_key) for _, family in sorted(families.items())]


def _pattern(files: list[Path]) -> str:
    """A glob for files that differ only in their numbers."""
    columns = zip(*(re.split(r"(\d+)", file.as_posix()) for file in files), strict=True)
    parts = [glob.escape(column[0]) if len({part.lower() for part in column}) == 1 else "*" for column in columns]
    return "".join(parts) + ("[0-9]" if parts[-2:] == ["*", ""] else "")


def find_sequences(folder: Path, cameras: int | None) -> list[str]:
    """One glob for each camera's images: of all candidates with so many `cameras`, the longest sequences."""
    families = [family for family in _families(folder) if is_image(folder / family[0])]
    options = []
    for family in families:  # one of the numbers in the names counts the cameras
        for place in range(len(re.findall(r"\d+", family[0].as_posix()))):
            groups = defaultdict(list)
            for file in family:
                groups[int(re.findall(r"\d+", file.as_posix())[place])].append(file)
            if len(groups) == cameras or (cameras is None and 2 <= len(groups) <= _SAMPLE):
                options.append([groups[number] for number in sorted(groups)])
                break
    for length in {len(family) for family in families}:  # or words do, as in left/ and right/
        alike = [family for family in families if len(family) == length]
        if len(alike) == cameras or (cameras is None and len(alike) > 1):
            options.append(alike)
    return [_pattern(files) for files in max(options, key=lambda groups: len(groups[0]), default=[])]


def find_calibrations(folder: Path) -> list[tuple[Path, Camera]]:
    """The best family of files that read as cameras: models before target points, then the least deep."""
    options: list[list[tuple[Path, Camera]]] = []
    singles: list[list[tuple[Path, Camera]]] = []
    for family in _families(folder):
        first = folder / family[0]
        if len(family) > _SAMPLE or first.stat().st_size > _MAX_CALIBRATION or is_image(first):
            continue
        with suppress(InputError, QualityWarning), warnings.catch_warnings():
            warnings.simplefilter("error", QualityWarning)  # a table that a camera fits badly is another table
            found = [(file, read_camera(folder / file, view=0)) for file in family]
            (options if len(family) > 1 else singles).append(found)
    if not options:
        return [found[0] for found in singles]
    return min(options, key=lambda found: ((folder / found[0][0]).stat().st_size > 5000, len(found[0][0].parts)))
