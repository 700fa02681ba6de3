"""The tables of tracks that a run writes, one for each frame."""

import io
import re
import warnings
from collections.abc import Sequence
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
_HEADER = ",".join(COLUMNS)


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
    listing = Listing(path)
    files = listing.files("tracks")
    chosen = range(files[-1][0] + 1 if files else 0)[frames]
    parts = [read_frame(file, listing.instant(at) // listing.track_step) for at, file in files if at in chosen]
    if not parts:
        raise InputError(f"{path}: holds no tracks{' in those frames' * bool(files)}; make them with `torchpiv track`")
    return Tracks.joined(parts)


def read_frame(path: Path, frame: int) -> Tracks:
    """The table at `path`, as the rows of `frame`."""
    try:
        return _tracks(_untouched(_lines(path)), frame)
    except ValueError:  # another program has saved it
        table = read_table(path)
    names = [name.lower() for name in table.names]
    count = next((n for n in (len(COLUMNS), len(COLUMNS) - 1, 1 + len(STATES)) if set(COLUMNS[:n]) <= set(names)), 0)
    if not count or any(names.count(name) > 1 for name in COLUMNS):
        raise InputError(f"{path}: is not a table of tracks, whose columns are track, {', '.join(STATES)}")
    values = table.numbers(map(names.index, COLUMNS[:count]))
    if (values[:, 0] % 1).any() or len(np.unique(values[:, 0])) < len(values):
        raise InputError(f"{path}: its track numbers must be whole, and each in one row; a spreadsheet may round them")
    return _tracks(values, frame)


def _lines(path: Path) -> list[bytes]:
    try:
        return path.read_bytes().splitlines(keepends=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from error


def _untouched(lines: Sequence[bytes]) -> np.ndarray:
    """The values of `lines` that are as `write_tracks` left them; a `ValueError` otherwise."""
    if not lines or lines[0] != f"{_HEADER}\n".encode() or not lines[-1].endswith(b"\n"):
        raise ValueError
    with warnings.catch_warnings(action="ignore"):  # of a table without rows
        values = np.loadtxt(io.BytesIO(b"".join(lines[1:])), delimiter=",", ndmin=2, comments=None)
    return values.reshape(len(lines) - 1, len(COLUMNS))


def _tracks(values: np.ndarray, frame: int) -> Tracks:
    table = torch.from_numpy(values)
    numbers, states, std = table[:, 0].long(), table[:, 1:10].unflatten(1, (3, 3)), table[:, 10:19]
    rest = std.unflatten(1, (3, 3)) if std.shape[1] else None, table[:, 19] if table.shape[1] > 19 else None
    return Tracks(numbers, torch.full_like(numbers, frame), *states.unbind(1), *rest)  # type: ignore[call-arg]


class TrackTable:
    """A table that a run wrote, of which only the track `numbers` (N,) are read at first."""

    def __init__(self, path: Path) -> None:
        self.path, self._lines = path, _lines(path)
        try:
            _untouched(self._lines[:1])
            numbers = [int(line[: line.index(b",")]) for line in self._lines[1:]]
        except ValueError as error:
            raise InputError(f"{path}: has been changed; delete it, and run again to have it made anew") from error
        self.numbers = torch.from_numpy(np.array(numbers, np.int64))

    def rows(self, chosen: Tensor) -> Tracks:
        """Those with the indices `chosen`."""
        return _tracks(_untouched([self._lines[0], *(self._lines[1 + row] for row in chosen.tolist())]), 0)

    def renumber(self, numbers: Tensor) -> None:
        """Give the rows new `numbers` (N,), in the file too."""
        changed = (numbers != self.numbers).nonzero()[:, 0]
        for row, number in zip((changed + 1).tolist(), numbers[changed].tolist(), strict=True):
            self._lines[row] = b"%d%b" % (number, self._lines[row][self._lines[row].index(b",") :])
        if len(changed):
            with atomic(self.path) as partial:
                partial.write_bytes(b"".join(self._lines))
        self.numbers = numbers
