"""What the names of the files in a folder say about them."""

import os
import re
from collections import defaultdict
from pathlib import Path

from torchpiv.io.images.names import CAMERA_WORD
from torchpiv.io.paths import natural_key

_MAX_DEPTH = 5
SIDES = r"left|right|top|bottom|front|back|rear|side|upper|lower|middle|cent(?:re|er)"
MAX_CAMERAS = 16  # a family with more members than this holds frames


def families(folder: Path) -> list[list[Path]]:
    """The files below `folder`, relative to it, grouped by their path with all numbers taken out."""
    groups = defaultdict(list)
    for root, folders, names in os.walk(folder, followlinks=True):
        inner = Path(root).relative_to(folder)
        folders[:] = [
            name for name in folders if len(inner.parts) < _MAX_DEPTH - 1 and not name.startswith((".", "__"))
        ]
        for name in names:
            if not name.startswith(".") and os.path.isfile(os.path.join(root, name)):
                groups[template(inner / name)].append(inner / name)
    return [sorted(family, key=natural_key) for _, family in sorted(groups.items())]


def template(path: Path) -> str:
    """The path in lower case, with `#` for each number and its sign."""
    return re.sub(r"[-+]*\d+", "#", path.as_posix().lower().replace("#", "_"))


def numbers(path: Path) -> tuple[int, ...]:
    """The numbers in a path."""
    return tuple(map(int, re.findall(r"\d+", path.as_posix())))


def varying(paths: list[Path]) -> list[int]:
    """The positions, among the `numbers` of one family's `paths`, of those that differ."""
    return [k for k, column in enumerate(zip(*map(numbers, paths), strict=False)) if len(set(column)) > 1]


def labels(paths: list[Path]) -> list[int] | None:
    """The number that tells each of `paths` from the others, as 1 and 2 for cam1.txt and cam2.txt."""
    if len(set(map(template, paths))) > 1 or not (places := varying(paths)):
        return None
    before = template(paths[0]).split("#")
    place = max(places, key=lambda k: bool(re.search(CAMERA_WORD + "$", before[k])))
    return [numbers(path)[place] for path in paths]
