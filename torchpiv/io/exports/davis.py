"""Tracks as a DaVis set, through lvpyio. It takes them all at once, so the whole film must fit into memory."""

import shutil
import tempfile
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpiv.core import Tracks
from torchpiv.core.field import interpolate
from torchpiv.errors import InputError
from torchpiv.io.atomic import move, writing
from torchpiv.io.exports.run import Run
from torchpiv.io.images.davis import davis_library
from torchpiv.io.results.fluid_files import ACCELERATION, read_fluid

FILES = r"tracks\.set"
_SCALARS = *ACCELERATION, "p", "support"


def _fluid_at(tracks: Tracks, path: Path | None, scale: float, stress: float) -> Tensor:
    """(R, 5) the `_SCALARS` of the fluid file at `path`, at the `tracks` of its frame; 0 where it has no support."""
    if path is None:
        return tracks.positions.new_zeros(len(tracks), len(_SCALARS), dtype=torch.float32)
    field = read_fluid(path)
    grids = scale * field.acceleration, stress * field.pressure[..., None], field.support[..., None]
    values = interpolate(torch.cat(grids, 3), field.volume, tracks.positions)
    values[:, -1] = values[:, -1].round()
    return values * values[:, -1:]


def write(folder: Run, out: Path) -> Iterator[Path]:
    """`tracks.set`, with its data in the folder `tracks` beside it."""
    lvpyio, scale, frames = davis_library(out), folder.millimetres("DaVis sets"), list(folder.tracks())
    if not any(len(tracks) for _, tracks in frames):
        raise InputError(f"{folder.path}: holds no tracks, which a DaVis set needs; `track` or `run` a film")
    if (out / "tracks").exists() and not (out / "tracks.set").exists():
        raise InputError(f"{out / 'tracks'}: is in the way of the set's own folder; choose another --out")
    rows = Tracks.joined([tracks for _, tracks in frames])
    steps = torch.cat([torch.full_like(tracks.numbers, step) for step, (_, tracks) in enumerate(frames)])
    order = rows.numbers.argsort(stable=True)
    rows, starts = rows[order], steps[order].tolist()
    bright = torch.ones_like(rows.positions[:, 0]) if rows.intensities is None else rows.intensities
    values = torch.cat([rows.positions * scale, bright[:, None]], 1).float().numpy()
    particles = np.ascontiguousarray(values).view(lvpyio.particle_t)[:, 0]
    scalars, scales = {}, {}
    if fluids := dict(folder.files("fluid")):
        fluid = torch.cat([_fluid_at(own, fluids.get(frame), scale, folder.scales.stress) for frame, own in frames])
        scalars = dict(zip(_SCALARS, fluid[order].T.contiguous().numpy(), strict=True))
        units = *["mm/s^2"] * 3, folder.scales.stress_unit, ""
        scales = {name: lvpyio.Scale(unit=unit) for name, unit in zip(_SCALARS, units, strict=True)}
    # DaVis knows no gaps in a track, and no track of one frame.
    cuts = ((rows.numbers.diff() != 0) | (rows.frames.diff() != 1)).nonzero()[:, 0] + 1
    pieces = pairwise([0, *cuts.tolist(), len(rows)])
    field = {
        "times": np.array([folder.time(frame) for frame, _ in frames], np.float64),
        "tracks": [
            lvpyio.Track(starts[a], particles[a:b], {name: own[a:b] for name, own in scalars.items()})
            for a, b in pieces
            if b > a + 1
        ],
        "scalar_scales": scales,
        "scales": lvpyio.Scales(*(lvpyio.Scale(unit=unit) for unit in ("mm", "mm", "mm", "counts"))),
    }
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=out) as partial:
            lvpyio.write_particles(field, str(Path(partial) / "tracks"))
            shutil.rmtree(out / "tracks", ignore_errors=True)
            for name in ("tracks", "tracks.set"):
                move(Path(partial) / name, out / name)
    yield out / "tracks.set"
