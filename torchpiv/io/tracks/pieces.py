"""What the reader of each format hands over: parts of a film that can be loaded one at a time."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Rows(NamedTuple):
    """One row for each particle at each instant. At least one of `frames` and `times` is given.

    Attributes:
        numbers: (R,) of the tracks.
        positions: (R, 3).
        frames: (R,) as the file counts them.
        times: (R,) in seconds.
        force: (R, 3) for each unit of mass.
    """

    numbers: np.ndarray
    positions: np.ndarray
    frames: np.ndarray | None = None
    times: np.ndarray | None = None
    force: np.ndarray | None = None


class Piece(NamedTuple):
    """A part of the file at `path`. `load` can be pickled, and holds no rows."""

    path: Path
    load: Callable[[], Rows]


class Contents(NamedTuple):
    """The pieces of a film, with the time step in seconds and the unit of length if they are stated beside the rows."""

    format: str
    pieces: Sequence[Piece]
    unit: str = ""
    dt: float | None = None
