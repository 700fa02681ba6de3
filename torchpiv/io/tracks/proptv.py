"""proPTV's HDF5 files, with an array for each track: its frames, its positions, and more."""

from collections.abc import Sequence
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from torchpiv.errors import InputError
from torchpiv.io.paths import natural_key
from torchpiv.io.tracks.pieces import Contents, Instants, Piece, Rows

MARK = b"\x89HDF"
_PIECE_TRACKS = 10_000
_LEAST_COLUMNS = 10  # frame, position, velocity and acceleration


def _load(path: Path, start: int, first: int) -> Rows:
    import h5py

    parts = []
    with h5py.File(path, "r") as file:
        for name in list(islice(file, start, start + _PIECE_TRACKS)):
            shape: tuple[int, ...] = getattr(track := file[name], "shape", None) or ()
            if not name.startswith("track_") or len(shape) != 2 or shape[-1] < _LEAST_COLUMNS:
                raise InputError(
                    f"{path}: is an HDF5 file, but {name!r} in it is no track of proPTV; save the tracks as a table "
                    "with the columns track,frame,x,y,z"
                )
            parts.append(track[()][:, :4])
    values = np.concatenate(parts, dtype=float)
    numbers = np.arange(first, first + len(parts)).repeat(list(map(len, parts)))
    return Rows(numbers, Instants(values[:, 0]), values[:, 1:])


def read(files: Sequence[Path]) -> Contents:
    """The tracks of all `files`."""
    import h5py

    pieces, count = [], 0
    for path in files:
        with h5py.File(path, "r") as file:
            own = len(file)
        pieces += [Piece(path, partial(_load, path, k, count + k)) for k in range(0, own, _PIECE_TRACKS)]
        count += own
    return Contents("proPTV", files, pieces)


def find(folder: Path) -> list[Path]:
    """A run's tracks in `folder`: those alive at its end, and those that broke off."""
    main = [path for name in ("tracks.hdf5", "tracks_backtracking.hdf5") if (path := folder / name).is_file()]
    return main and main[-1:] + sorted(folder.glob("tracks_broken*.hdf5"), key=natural_key)
