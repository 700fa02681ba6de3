"""Tracks as a DaVis set, through lvpyio. It takes them all at once, so the whole film must fit into memory."""

import shutil
import tempfile
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch

from torchpiv.core import Tracks
from torchpiv.errors import InputError
from torchpiv.io.atomic import move, writing
from torchpiv.io.exports.run import Run
from torchpiv.io.images.davis import davis_library

FILES = r"tracks\.set"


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
    # DaVis knows no gaps in a track, and no track of one frame.
    cuts = ((rows.numbers.diff() != 0) | (rows.frames.diff() != 1)).nonzero()[:, 0] + 1
    pieces = pairwise([0, *cuts.tolist(), len(rows)])
    field = {
        "times": np.array([folder.time(frame) for frame, _ in frames], np.float64),
        "tracks": [lvpyio.Track(starts[start], particles[start:stop]) for start, stop in pieces if stop > start + 1],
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
