"""The tables of tracks that a run writes, one for each frame."""

import io
import re
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpiv.core import Tracks
from torchpiv.errors import InputError
from torchpiv.io.atomic import atomic
from torchpiv.io.results.listing import Listing
from torchpiv.io.results.particle_files import write_table
from torchpiv.io.tables import read_table

STATES = "x", "y", "z", "u", "v", "w", "ax", "ay", "az"
COLUMNS = "track", *STATES, *(f"{name}_std" for name in STATES), "intensity"
_DIGITS = 15, *[10] * 3, *[7] * 3, *[6] * 3, *[3] * 9, 5
_HEADER = (",".join(COLUMNS) + "\n").encode()


def as_table(tracks: Tracks) -> Tensor:
    """(R, C) smoothed `tracks` in the order of `COLUMNS`, as far as they have them."""
    if tracks.velocities is None or tracks.accelerations is None:
        raise InputError("these tracks have no velocities and accelerations yet; pass them through smooth_tracks")
    parts = [tracks.numbers[:, None], tracks.positions, tracks.velocities, tracks.accelerations]
    if tracks.std is not None:
        parts += [tracks.std.flatten(1), *([] if tracks.intensities is None else [tracks.intensities[:, None]])]
    return torch.cat([part.detach().double() for part in parts], 1)


def write_tracks(path: Path | str, tracks: Tracks) -> None:
    """Write the smoothed `tracks` of one frame."""
    if len(tracks) and tracks.frames.min() != tracks.frames.max():
        raise InputError(f"{path}: a table holds the tracks of one frame; write each `tracks.at(frame)`")
    table = as_table(tracks)
    write_table(path, ",".join(COLUMNS[: table.shape[1]]), table, _DIGITS[: table.shape[1]])


def read_tracks(path: Path | str, frames: slice = slice(None)) -> Tracks:
    """One table that `write_tracks` wrote; or all those of a results folder whose positions are among `frames`.

    From a folder, the tracks' `frames` count the tracked instants, so they skip a gap in the recording.
    """
    path = Path(path)
    if not path.is_dir():
        number = re.search(r"\d+$", path.stem)
        return read_frame(path, int(number[0]) if number else 0)
    files = Listing(path).tracked()
    chosen = range(files[-1][0] + 1 if files else 0)[frames]
    parts = [read_frame(file, instant) for frame, instant, file in files if frame in chosen]
    if not parts:
        raise InputError(f"{path}: holds no tracks{' in those frames' * bool(files)}; make them with `torchpiv track`")
    return Tracks.joined(parts)


def read_frame(path: Path, frame: int) -> Tracks:
    """The table at `path`, as the rows of `frame`."""
    try:
        values = _parsed(_read(path))
    except ValueError:
        values = _resaved(path)
    if (values[:, 0] % 1).any() or len(np.unique(values[:, 0])) < len(values):
        raise InputError(f"{path}: its track numbers must be whole, and each in one row; a spreadsheet may round them")
    return _tracks(values, frame)


def _resaved(path: Path) -> np.ndarray:
    """The values of a table that another program has saved."""
    table = read_table(path)
    names = [re.sub(r"[\s-]+", "_", name.lower()) for name in table.names]
    count = next((n for n in (len(COLUMNS), len(COLUMNS) - 1, 1 + len(STATES)) if set(COLUMNS[:n]) <= set(names)), 0)
    if not count or any(names.count(name) > 1 for name in COLUMNS):
        raise InputError(f"{path}: is not a table of tracks, whose columns are track, {', '.join(STATES)}")
    return table.numbers(map(names.index, COLUMNS[:count]))


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from error


def _is_own(text: bytes) -> bool:
    return text.startswith(_HEADER) and text.endswith(b"\n")


def _parsed(text: bytes) -> np.ndarray:
    """The values of a table that is as `write_tracks` left it; a `ValueError` otherwise."""
    if not _is_own(text):
        raise ValueError
    if text == _HEADER:
        return np.zeros((0, len(COLUMNS)))
    values = np.loadtxt(io.BytesIO(text), delimiter=",", skiprows=1, ndmin=2, comments=None)
    if values.shape[1] != len(COLUMNS) or not np.isfinite(values.sum()):
        raise ValueError
    return values


def _tracks(values: np.ndarray, frame: int) -> Tracks:
    table = torch.from_numpy(values)
    numbers, states, std = table[:, 0].long(), table[:, 1:10].unflatten(1, (3, 3)), table[:, 10:19]
    rest = std.unflatten(1, (3, 3)) if std.shape[1] else None, table[:, 19] if table.shape[1] > 19 else None
    return Tracks(numbers, torch.full_like(numbers, frame), *states.unbind(1), *rest)  # type: ignore[call-arg]


class TrackTable:
    """A table that a run wrote, of which only the track `numbers` (N,) are read at first."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._index(_read(path))

    def _index(self, content: bytes) -> None:
        self._text = content
        text = np.frombuffer(self._text + b"\n" * _DIGITS[0], np.uint8)
        self._starts = np.flatnonzero(text[: len(self._text)] == ord("\n")) + 1  # of each row, and the end
        numbers, self._commas = np.zeros_like(self._starts[1:]), self._starts[:-1].copy()
        while (going := (digits := text[self._commas] - np.uint8(ord("0"))) < 10).any():
            numbers, self._commas = np.where(going, 10 * numbers + digits, numbers), self._commas + going
        if not (_is_own(self._text) and (text[self._commas] == ord(",")).all()):
            raise InputError(f"{self.path}: has been changed; delete it, and run again to have it made anew")
        self.numbers = torch.from_numpy(numbers)

    def rows(self, chosen: Tensor) -> Tracks:
        """Those with the indices `chosen`."""
        spans = zip(self._starts[chosen.numpy()].tolist(), self._starts[chosen.numpy() + 1].tolist(), strict=True)
        return _tracks(_parsed(_HEADER + b"".join(self._text[start:stop] for start, stop in spans)), 0)

    def renumber(self, numbers: Tensor) -> None:
        """Give the rows new `numbers` (N,), in the file too."""
        if not torch.equal(numbers, self.numbers):
            rows = zip(numbers.tolist(), self._commas.tolist(), self._starts[1:].tolist(), strict=True)
            content = _HEADER + b"".join(b"%d%b" % (n, self._text[start:stop]) for n, start, stop in rows)
            with atomic(self.path) as partial:
                partial.write_bytes(content)
            self._index(content)
