"""OpenPTV's `ptv_is` files: for each frame a count, then each particle's links and position."""

import re
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from pathlib import Path

import numpy as np

from torchpiv.errors import InputError, doubt
from torchpiv.io.paths import natural_key
from torchpiv.io.tables import parse_table
from torchpiv.io.text import read_text
from torchpiv.io.tracks.pieces import Contents, Instants, Piece, Rows, named_instants
from torchpiv.io.tracks.roles import Roles
from torchpiv.io.tracks.spans import head

_COUNT = re.compile(r"\s*(-1|[0-9]{1,9})[ \t]*(?:\n|$)")  # -1 stands for no particles
_LINKED = re.compile(_COUNT.pattern + r"\s*-?\d+[ \t]+-?\d+(?:[ \t]+-?\d+[.,]?[\de+-]*){3}(?:[ \t]+\d+)?[ \t]*(?:\n|$)")
_WIDTH = 5


def is_linked(path: Path, text: str) -> bool:
    """Whether `text` starts such a file. One with no particles is known by its name."""
    return bool(_LINKED.match(text) or (_COUNT.fullmatch(text) and path.name.startswith("ptv_is")))


def find(folder: Path) -> list[Path]:
    """The files of linked particles in `folder`."""
    return sorted((path for path in folder.glob("ptv_is.*") if path.suffix[1:].isdigit()), key=natural_key)


def _count(path: Path, text: str) -> tuple[int, str]:
    """The number of particles that a file announces, and the rest of its `text`."""
    if not (found := _COUNT.match(text)):
        raise InputError(f"{path}: should start with its number of particles; it may be cut short")
    return max(int(found[1]), 0), text[found.end() :]


def _values(path: Path) -> np.ndarray:
    """(N, 5) each particle's row in the frame before and in the frame after, and its position."""
    count, text = _count(path, read_text(path))
    values = Roles(_WIDTH, 0, 1, None, (2, 3, 4)).plain_values(text, None) if text.strip() else np.zeros((0, _WIDTH))
    if values is None:
        table = parse_table(path, text, 2)
        if not table.rows or len(table.rows[0]) < _WIDTH:
            raise InputError(f"{path}: its rows should hold two links and x, y and z; it may be cut short")
        values = table.numbers(range(_WIDTH))
    if len(values) != count:
        raise InputError(f"{path}: announces {count} particles, but holds {len(values)}; it may be cut short")
    return values


class _Chain:
    """Files in time order. A track's number is that of its first row, counted through all the files.

    So a frame's numbers are found by following its links back, as far as the frame that was read last.
    """

    def __init__(self, files: list[Path], frames: list[float]) -> None:
        self.files, self.frames = files, frames
        self.step = min(np.diff(frames).tolist(), default=1.0)
        self.starts = list(accumulate((_count(path, head(path))[0] for path in files), initial=0))
        self.latest: tuple[int, np.ndarray] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"latest": None}

    def _previous(self, at: int, values: np.ndarray) -> np.ndarray:
        """Each particle's row in the file before, or -1."""
        if at == 0 or self.frames[at] - self.frames[at - 1] > self.step:
            return np.full(len(values), -1)
        links = values[:, 0].clip(-1, self.starts[-1]).astype(np.int64)
        if (links >= self.starts[at] - self.starts[at - 1]).any():
            raise InputError(
                f"{self.files[at]}: links to a particle that {self.files[at - 1].name} does not have, so the two are "
                "of different runs; track again, or remove the older files"
            )
        shared = np.bincount(links + 1)[links + 1] > 1
        if (shared := shared & (links >= 0)).any():
            doubt(f"{self.files[0].parent}: some particles continue the same one; their tracks are cut there")
        return np.where(shared, -1, links)

    def load(self, at: int) -> Rows:
        """The rows of the file at position `at`."""
        values, latest = _values(self.files[at]), self.latest
        numbers, waiting = np.zeros(len(values), np.int64), np.arange(len(values))
        back, rows = at, waiting
        while len(waiting):
            if latest and latest[0] == back:
                numbers[waiting] = latest[1][rows]
                break
            numbers[waiting] = self.starts[back] + rows
            rows = self._previous(back, values if back == at else _values(self.files[back]))[rows]
            back, waiting, rows = back - 1, waiting[rows >= 0], rows[rows >= 0]
        self.latest = at, numbers
        return Rows(numbers, Instants(np.full(len(values), self.frames[at])), values[:, 2:])


def read(files: Sequence[Path]) -> Contents:
    """The files of all frames."""
    named = named_instants(files) if len(files) > 1 else {files[0]: Instants(np.zeros(1))}
    chain = _Chain(list(named), [float(own.main[0]) for own in named.values()])
    pieces = [Piece(path, partial(chain.load, k), Instants(own.main)) for k, (path, own) in enumerate(named.items())]
    return Contents("OpenPTV", chain.files, pieces, "mm")
