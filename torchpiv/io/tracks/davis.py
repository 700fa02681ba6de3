"""DaVis's sets of time-resolved tracks, through lvpyio."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from torchpiv.errors import InputError
from torchpiv.io.images.davis import davis_library
from torchpiv.io.tracks.pieces import Contents, Instants, Piece, Rows
from torchpiv.io.units import factor, symbol

MARK = "#GROUP Sets"


def _load(path: Path, step: int, time: float) -> Rows:
    with davis_library(path).read_particles(str(path)) as field:
        found, scales = field[step].particles, field.scales
    if "track_id" not in found.dtype.names:
        raise InputError(f"{path}: its particles are not linked into tracks; name the result of Shake-the-Box")
    columns = []
    for axis in "xyz":  # the set keeps voxels
        scale = getattr(scales, axis)
        own = found["particle"][axis].astype(float) * scale.slope + scale.offset
        columns.append(own * factor(scale.unit, scales.x.unit))
    return Rows(found["track_id"], Instants(None, np.full(len(found), time)), np.stack(columns, 1))


def read(files: Sequence[Path]) -> Contents:
    """The set whose `.set` file is the first of `files`."""
    path = files[0]
    lvpyio, folder = davis_library(path), path.with_suffix("")
    if not folder.is_dir():
        raise InputError(f"{path}: a DaVis set keeps its data in the folder {path.stem} beside it, which is missing")
    try:
        with lvpyio.read_particles(str(path)) as field:
            times, unit = np.asarray(field.times(), float), symbol(field.scales.x.unit)
    except RuntimeError as error:
        raise InputError(
            f"{path}: holds no tracks, or is damaged ({error}); for a recording's images, use `torchpiv init`"
        ) from error
    if times.ndim > 1:
        raise InputError(f"{path}: holds bursts of {times.shape[1]} pulses, not a film; give time-resolved tracks")
    pieces = [
        Piece(path, partial(_load, path, k, t), Instants(None, np.array([t]))) for k, t in enumerate(times.tolist())
    ]
    return Contents("DaVis", [path, *sorted(folder.glob("*.bin"))], pieces, unit, seconds=1.0)
