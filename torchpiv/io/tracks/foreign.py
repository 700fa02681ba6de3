"""Opening other programs' tracks, to be read a few frames at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpiv.core import Tracks
from torchpiv.errors import InputError, doubt
from torchpiv.io.tracks.clock import Clock, clock_of, condensed
from torchpiv.io.tracks.pieces import Contents, Instants, Piece, Rows
from torchpiv.io.tracks.recognising import recognise

_UNLINKED = -1  # the track of a particle that belongs to none
_LARGEST_COUNT, _LARGEST_VALUE = 2**53, 1e30  # whole numbers are exact up to the first; the second marks a placeholder
_SAMPLE = 1000  # rows that are tried at least when the files are opened
_FEWEST_IN_A_VOLUME = 20  # rows that show that tracks lie in a plane


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Put any failure within the block down to the file."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"{error.filename or path}: cannot be read ({error.strerror}); check the path") from error
    except Exception as error:  # each library has errors of its own
        raise InputError(f"{path}: cannot be read as tracks ({error}); it may be cut short or damaged") from error


def _chosen(rows: Rows, kept: np.ndarray) -> Rows:
    instants = Instants(*(None if own is None else own[kept] for own in rows.instants))
    return Rows(rows.numbers[kept], instants, rows.positions[kept], None if rows.force is None else rows.force[kept])


def _load(piece: Piece) -> tuple[Rows, int]:
    """A piece's rows that belong to a track and have a position, and how many have none."""
    with _reading(piece.path):
        rows = piece.load()
    gaps = np.isnan(rows.positions).all(1)
    rows = _chosen(rows, ~gaps & (rows.numbers != _UNLINKED))
    for name, values, largest in (
        ("track number", rows.numbers, _LARGEST_COUNT),
        ("frame", rows.instants.frames, _LARGEST_COUNT),
        ("time", rows.instants.times, _LARGEST_VALUE),
        ("position", rows.positions, _LARGEST_VALUE),
        ("force", rows.force, _LARGEST_VALUE),
    ):
        if values is not None and (bad := ~(np.abs(values) < largest)).any():
            raise InputError(
                f"{piece.path}: track {rows.numbers[bad.nonzero()[0][0]]:.15g} has {values[bad][0]:g} for a {name}, "
                "which is not finite or is too large; correct or remove that row"
            )
    if (broken := rows.numbers % 1 != 0).any():
        raise InputError(
            f"{piece.path}: has a track {rows.numbers[broken][0]:g}; tracks' numbers must be whole, and have no mark "
            "between the thousands"
        )
    return rows._replace(numbers=rows.numbers.astype(np.int64)), int(gaps.sum())


def _order(path: Path, numbers: np.ndarray, instants: np.ndarray, clock: Clock | None = None) -> np.ndarray:
    """The order of rows by instant and then by track. No two may agree in both."""
    order = np.lexsort((numbers, instants))
    for twice in order[1:][(np.diff(numbers[order]) == 0) & (np.diff(instants[order]) == 0)][:1]:
        value = clock.origin + clock.step * instants[twice] if clock else instants[twice]
        raise InputError(
            f"{path}: has duplicate rows: track {numbers[twice]} is there twice at frame or time {value:.10g}; remove "
            "the repeats, or give different tracks different numbers"
        )
    return order


@dataclass(frozen=True, eq=False)
class ForeignTracks:
    """Tracks in another program's files. This holds where they are, not their rows, and can be pickled.

    Attributes:
        format: Its name, for people.
        files: All that are read.
        frames: From the first to the last. They keep the files' numbers, unless those are times or all skip.
        dt: Seconds between two frames, if the files state it.
        unit: Of length, if the files state it or their format implies it.
    """

    format: str
    files: list[Path]
    frames: range
    dt: float | None
    unit: str | None
    _source: Path = field(repr=False)
    _pieces: Sequence[tuple[Piece, range, int]] = field(repr=False)  # each with its frames and its file's size
    _clock: Clock = field(repr=False)
    _forced: bool = field(repr=False)

    def read(self, frames: range) -> tuple[Tracks, Tensor | None]:
        """The unsmoothed rows in `frames`, by frame and then by track, and the force (R, 3) on each unit of mass.

        The force is None if the files give none. A track has the same number in every call.
        """
        wanted = frames if frames.step > 0 else frames[::-1]
        parts = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros((0, 3)))]
        for piece, span, size in self._pieces:
            if span.start >= wanted.stop or span.stop <= wanted.start:
                continue
            with _reading(piece.path):
                if piece.path.stat().st_size != size:
                    raise InputError(f"{piece.path}: has changed since it was opened; run again")
            rows = _load(piece)[0]
            own = self._clock.frames(rows.instants)
            kept = (own >= wanted.start) & (own < wanted.stop) & ((own - wanted.start) % wanted.step == 0)
            rows = _chosen(rows, kept)
            if (rows.force is not None) != self._forced:
                raise _partly_forced(piece.path)
            parts.append((rows.numbers, own[kept], rows.positions, parts[0][3] if rows.force is None else rows.force))
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        order = _order(self._source, columns[0], columns[1], self._clock)
        tracks = Tracks(*(torch.from_numpy(column[order]) for column in columns[:3]))
        return tracks, torch.from_numpy(columns[3][order]) if self._forced else None


def _partly_forced(path: Path) -> InputError:
    return InputError(f"{path}: only some of the files give a force; give fx, fy and fz in all, or in none")


def _survey(path: Path, contents: Contents) -> tuple[list[Instants], bool]:
    """Each piece's instants, and whether there is a force. Pieces are read as far as that takes, and checked."""
    instants, forced, count, gaps = [], set(), 0, 0
    low, high = np.full(3, np.inf), np.full(3, -np.inf)
    for piece in contents.pieces:
        if piece.instants is not None and count >= _SAMPLE:
            instants.append(piece.instants)
            continue
        rows, missing = _load(piece)
        _order(piece.path, rows.numbers, rows.instants.main)
        instants.append(piece.instants or condensed(rows.instants))
        forced.add(rows.force is not None)
        count, gaps = count + len(rows.numbers), gaps + missing
        low = np.minimum(low, rows.positions.min(0, initial=np.inf))
        high = np.maximum(high, rows.positions.max(0, initial=-np.inf))
        if len(forced) > 1:
            raise _partly_forced(piece.path)
    if not count:
        raise InputError(f"{path}: holds no tracks{', only rows with NaN for a position' * bool(gaps)}; track again")
    for axis in np.flatnonzero(low == high) if count >= _FEWEST_IN_A_VOLUME else ():
        raise InputError(
            f"{path}: {'xyz'[axis]} is {low[axis]:g} in every row; planar tracks cannot be used, so give "
            "three-dimensional ones"
        )
    if gaps:
        doubt(f"{path}: rows with NaN or nothing for x, y and z are taken as gaps in their tracks, and left out")
    return instants, forced.pop()


def open_tracks(path: Path | str) -> ForeignTracks:
    """The tracks in a file or a folder, whose format is recognised from its content.

    That may be a table with a header, a `.npz` archive, a Tecplot file, a DaVis set, or the results of OpenLPT, MyPTV,
    OpenPTV or proPTV.
    """
    path = Path(path).absolute()
    with _reading(path):
        contents = recognise(path)
        instants, forced = _survey(path, contents)
        clock = clock_of(path, contents, instants)
        pieces = [
            (piece._replace(instants=None), range(own.min(), own.max() + 1), piece.path.stat().st_size)
            for piece, own in zip(contents.pieces, map(clock.frames, instants), strict=True)
            if len(own)
        ]
    frames = range(min(span.start for _, span, _ in pieces), max(span.stop for _, span, _ in pieces))
    unit = contents.unit or None
    return ForeignTracks(contents.format, list(contents.files), frames, clock.dt, unit, path, pieces, clock, forced)
