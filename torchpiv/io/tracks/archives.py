"""Tracks in numpy's `.npz` archives: an array for each column of a table, or positions by frame and track."""

import math
import struct
import zipfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpiv.errors import InputError, doubt
from torchpiv.io.tracks.pieces import Contents, Instants, Piece, Rows
from torchpiv.io.tracks.roles import FRAME, TIME, TRACK, find, find_force, find_positions
from torchpiv.io.units import symbol

MARK = b"PK\3\4"
_POSITION, _FORCE = ("positions?", "pos|xyz|points|coords|coordinates"), ("forces?",)
_PIECE_ROWS = 100_000
_NAME_LENGTHS = 26  # where an entry's own header gives the lengths of the two fields between it and its data
_SAMPLE = 200  # frames and tracks that show which axis is time
_MUCH_SMALLER = 0.1


class _Names(NamedTuple):
    """The arrays of an archive. A vector is one array or three; `turned` ones have the tracks before the frames."""

    track: str | None
    frame: str | None
    time: str | None
    position: list[str | None]
    force: list[str | None]
    turned: bool = False


def _array(path: Path, name: str) -> np.ndarray:
    """An array that is mapped into memory, unless it is compressed."""
    with zipfile.ZipFile(path) as archive, path.open("rb") as file:
        entry = archive.getinfo(f"{name}.npy")
        if entry.compress_type != zipfile.ZIP_STORED:
            with archive.open(entry) as member:
                return np.lib.format.read_array(member, allow_pickle=False)
        file.seek(entry.header_offset + _NAME_LENGTHS)
        file.seek(sum(struct.unpack("<2H", file.read(4))), 1)
        old = np.lib.format.read_magic(file) == (1, 0)
        shape, fortran, kind = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
            file
        )
        if kind.hasobject:
            raise InputError(
                f"{path}: `{name}` holds Python objects; save plain arrays, with NaN where a track is absent"
            )
        if not shape or not math.prod(shape):
            return np.frombuffer(file.read(kind.itemsize * math.prod(shape)), kind).reshape(shape)
        return np.memmap(path, kind, "r", file.tell(), shape, "F" if fortran else "C")


def _components(path: Path, names: list[str | None]) -> list[np.ndarray | None]:
    """A vector's x, y and z."""
    if len(names) > 1 or names[0] is None:
        return [None if name is None else _array(path, name) for name in names]
    values = _array(path, names[0])
    if values.ndim < 2 or values.shape[-1] != 3:
        planar = "planar tracks cannot be used; " * (values.shape[-1:] == (2,))
        raise InputError(
            f"{path}: `{names[0]}` has the shape {values.shape}; {planar}give (frames, tracks, 3) or (rows, 3)"
        )
    return [values[..., axis] for axis in range(3)]


def _load(path: Path, names: _Names, part: slice) -> Rows:
    places = _components(path, names.position)
    assert places[0] is not None
    stored = places[0].shape
    shape = stored[::-1] if names.turned else stored

    def taken(values: np.ndarray | None, name: str | None, axis: int | None = None) -> np.ndarray:
        """The `part` of an array with a value for each row, or for each frame or track if that is its `axis`."""
        if values is None:
            values = np.broadcast_to(0.0, shape)
        elif values.shape == stored:
            values = values.T if names.turned else values
        elif axis is not None and len(shape) == 2 and values.shape == (shape[axis],):
            values = np.broadcast_to(np.expand_dims(values, 1 - axis), shape)
        else:
            raise InputError(f"{path}: `{name}` has the shape {values.shape}, which does not fit positions of {stored}")
        if values.dtype.kind not in "fiu":
            raise InputError(f"{path}: `{name}` must hold real numbers, not {values.dtype}")
        return np.array(values[part], float).ravel()

    def counter(name: str | None, axis: int) -> np.ndarray:
        return taken(np.arange(shape[axis]) if name is None else _array(path, name), name, axis)

    def vector(arrays: list[np.ndarray | None], own: list[str | None]) -> np.ndarray:
        return np.stack([taken(values, own[axis % len(own)]) for axis, values in enumerate(arrays)], 1)

    positions = vector(places, names.position)
    kept = ~np.isnan(positions).all(1) | (len(shape) == 1)
    frames = counter(names.frame, 0)[kept] if names.frame or not names.time else None
    instants = Instants(frames, counter(names.time, 0)[kept] if names.time else None)
    force = vector(_components(path, names.force), names.force)[kept] if any(names.force) else None
    return Rows(counter(names.track, 1)[kept], instants, positions[kept], force)


def _is_turned(places: Sequence[np.ndarray | None]) -> bool:
    """Whether time runs along the second axis. Particles move less between two frames than they lie apart."""
    sample = np.stack([np.array(own[:_SAMPLE, :_SAMPLE], float) for own in places if own is not None], 2)
    steps = [np.linalg.norm(np.diff(sample, axis=axis), axis=2) for axis in (0, 1)]
    first, second = (np.median(own[own > 0]) if (own > 0).any() else math.nan for own in steps)
    return bool(second < first * (1 if sample.shape[0] > sample.shape[1] else _MUCH_SMALLER))


def _single(path: Path, listed: list[str], pattern: str) -> object:
    """The one value of an array, if the archive has it."""
    if (place := find(path, listed, [pattern])) is None:
        return None
    if (values := _array(path, listed[place])).size != 1:
        raise InputError(f"{path}: `{listed[place]}` must be one value, but has {values.size}")
    return values.item()


def read(files: Sequence[Path]) -> Contents:
    """One archive."""
    path = files[0]
    with zipfile.ZipFile(path) as archive:
        entries = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
    listed = [entry.filename.removesuffix(".npy") for entry in entries]
    if not listed:
        raise InputError(f"{path}: is a zip archive or a spreadsheet, with no arrays; unpack it, or save it as CSV")

    def named(place: int | None) -> str | None:
        return None if place is None else listed[place]

    track, frame, time, position, force = (
        named(find(path, ["" if name == "T" else name for name in listed], patterns))
        for patterns in (TRACK, FRAME, TIME, _POSITION, _FORCE)
    )
    names = _Names(
        track,
        frame,
        time,
        [position] if position else [named(k) for k in find_positions(path, listed)],
        [force] if force else [named(k) for k in find_force(path, listed)],
    )
    places = _components(path, names.position)
    shapes = {own.shape for own in places if own is not None}
    if len(shapes) > 1 or len(shape := shapes.pop()) not in (1, 2):
        raise InputError(f"{path}: x, y and z must have one shape, either (frames, tracks) or (rows,)")
    if len(shape) == 1 and not (track and (frame or time)):
        missing = "`frame` or `time`" if track else "`track`"
        raise InputError(f"{path}: has a row for each position, but no {missing} among {', '.join(listed)}; add it")
    if len(shape) == 2 and _is_turned(places):
        doubt(f"{path}: its first axis is taken for the tracks, as they move less along the second; swap the two")
        names, shape = names._replace(turned=True), shape[::-1]
    dt, unit = _single(path, listed, "dt"), _single(path, listed, "units?")
    if dt is not None and not (isinstance(dt, int | float) and 0 < dt < math.inf):
        raise InputError(f"{path}: `dt` must be the seconds between two frames, above 0, not {dt!r}")
    mapped = all(entry.compress_type == zipfile.ZIP_STORED for entry in entries)
    step = max(_PIECE_ROWS // max(math.prod(shape[1:]), 1) if mapped else shape[0], 1)
    pieces = [Piece(path, partial(_load, path, names, slice(k, k + step))) for k in range(0, shape[0], step)]
    return Contents("numpy", [path], pieces, symbol(str(unit)), dt=dt and float(dt))
