"""What the reader of each format hands over: parts of a film that can be loaded one at a time."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpiv.errors import InputError
from torchpiv.io.images.names import order
from torchpiv.io.paths import natural_key


class NoInstantsError(InputError):
    """A file does not say when its rows were taken. Its name may, if it is one of several."""


class Instants(NamedTuple):
    """The `frames` (R,) as a file counts them, or its `times` (R,), or both."""

    frames: np.ndarray | None = None
    times: np.ndarray | None = None

    @property
    def main(self) -> np.ndarray:
        """The frames if there are any, and else the times."""
        values = self.times if self.frames is None else self.frames
        assert values is not None
        return values

    def repeated(self, counts: int | Sequence[int]) -> "Instants":
        """Each instant so many times."""
        return Instants(*(None if own is None else own.repeat(counts) for own in self))


class Rows(NamedTuple):
    """One row for each particle at each instant.

    Attributes:
        numbers: (R,) of the tracks.
        instants: When each row was taken.
        positions: (R, 3); NaN in a row that only pads a gap.
        force: (R, 3) on each unit of mass.
    """

    numbers: np.ndarray
    instants: Instants
    positions: np.ndarray
    force: np.ndarray | None = None


class Piece(NamedTuple):
    """A part of the file at `path`, with its `instants` if they are known without its rows.

    `load` can be pickled, and holds no rows.
    """

    path: Path
    load: Callable[[], Rows]
    instants: Instants | None = None


class Contents(NamedTuple):
    """A film in another program's files.

    Attributes:
        format: Its name, for people.
        files: All that the pieces read.
        pieces: Its rows.
        unit: Of length, if it is stated.
        seconds: In a unit of its times, if that is stated.
        dt: Seconds between two of its frames, if that is stated beside the rows.
    """

    format: str
    files: Sequence[Path]
    pieces: Sequence[Piece]
    unit: str = ""
    seconds: float | None = None
    dt: float | None = None


def families(folder: Path) -> list[list[Path]]:
    """The files in `folder`, grouped by their name with all numbers taken out."""
    groups: dict[str, list[Path]] = {}
    for path in sorted(folder.glob("[!.]*"), key=natural_key):
        if path.is_file():
            groups.setdefault(re.sub(r"[-+]*\d+", "#", path.name.lower()), []).append(path)
    return list(groups.values())


def named_instants(files: Sequence[Path]) -> dict[Path, Instants]:
    """The one instant that the name of each of several `files` gives."""
    try:
        found = order(list(files))
    except InputError as error:
        raise InputError(f"{files[0].parent}: its files' names do not give each a frame; number them once") from error
    if len(found.values) != len(files) or found.parts:
        raise InputError(f"{files[0].parent}: its files' names do not give each a frame; number them once")
    values = np.array(found.values, float)[:, None]
    whole = not (values % 1).any()
    return {file: Instants(v) if whole else Instants(None, v) for file, v in zip(found.files, values, strict=True)}
