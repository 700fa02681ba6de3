"""Tracks, or else pairs, as OpenPTV's linked particle files, which flowtracks reads."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import torch
from torch import Tensor

from torchpiv.core import Tracks
from torchpiv.errors import InputError
from torchpiv.io.atomic import atomic
from torchpiv.io.exports.run import Run
from torchpiv.io.results.particle_files import read_pairs
from torchpiv.neighbors import nearest
from torchpiv.neighbors.claims import claim
from torchpiv.neighbors.spacing import typical_spacing
from torchpiv.tracking.sequence.detections import common

FILES = r"ptv_is\.\d+"
_NO_PREVIOUS, _NO_NEXT = -1, -2


def _write(path: Path, points: Tensor, previous: Tensor, following: Tensor) -> Path:
    rows = zip(previous.tolist(), following.tolist(), points.tolist(), strict=True)
    with atomic(path) as partial:
        partial.write_text(
            f"{len(points)}\n" + "".join(f"{a} {b} {x:.9g} {y:.9g} {z:.9g}\n" for a, b, (x, y, z) in rows)
        )
    return path


def _write_pairs(folder: Path, steps: Iterable[tuple[int, Tensor, Tensor]]) -> Iterator[Path]:
    """Write `ptv_is.N` from (N, starts, ends) in mm, ascending in N. Pairs that share a particle are joined."""
    frame, arrived, origins = None, torch.zeros(0, 3, dtype=torch.float64), torch.zeros(0, dtype=torch.long)
    for number, starts, ends in steps:
        if frame is not None and frame != number:
            yield _write(folder / f"ptv_is.{frame}", arrived, origins, torch.full_like(origins, _NO_NEXT))
            arrived, origins = arrived[:0], origins[:0]
        # A frame may be refined between its two pairs, so its particles move a little.
        index, distance = (t[:, 0] for t in nearest(starts, arrived, 1, 0.05 * typical_spacing(starts)))
        joined = (index >= 0) & claim(index[:, None], distance)
        rows = torch.where(joined, index, len(arrived) + (~joined).cumsum(0) - 1)
        points = torch.cat([arrived, starts[~joined]])
        previous = torch.nn.functional.pad(origins, (0, len(points) - len(origins)), value=_NO_PREVIOUS)
        following = torch.full_like(previous, _NO_NEXT).scatter(0, rows, torch.arange(len(rows)))
        yield _write(folder / f"ptv_is.{number}", points, previous, following)
        frame, arrived, origins = number + 1, ends, rows
    if frame is not None:
        yield _write(folder / f"ptv_is.{frame}", arrived, origins, torch.full_like(origins, _NO_NEXT))


def _write_tracks(folder: Run, out: Path, scale: float) -> Iterator[Path]:
    def links(own: Tracks, other: Tracks | None, step: int, none: int) -> Tensor:
        index = torch.full_like(own.numbers, none)
        if other is None or not (len(own) and len(other)) or other.frames[0] != own.frames[0] + step:
            return index
        return index.scatter(0, *common(own.numbers, other.numbers))

    before = now = None
    for after in chain(folder.tracks(), [None]):
        if now is not None:
            previous, following = (
                links(now[1], before, -1, _NO_PREVIOUS),
                links(now[1], after and after[1], 1, _NO_NEXT),
            )
            name = f"ptv_is.{folder.instant(now[0]) // folder.track_step}"
            yield _write(out / name, now[1].positions * scale, previous, following)
        before, now = now and now[1], after


def write(folder: Run, out: Path) -> Iterator[Path]:
    """One file for each frame."""
    files, scale = folder.files("pairs"), folder.millimetres("flowtracks files")
    if folder.files("tracks"):
        return _write_tracks(folder, out, scale)
    if not files:
        raise InputError(f"{folder.path}: holds no pairs, which flowtracks needs; the default method writes them")
    gap = max(second - first for first, second in folder.frames.values())
    if len({folder.instant(frame) % gap for frame, _ in files}) > 1:
        raise InputError(
            f"{folder.path}: its pairs overlap in time, and flowtracks links successive frames; "
            f"run with --frames ::{gap}"
        )

    def steps() -> Iterator[tuple[int, Tensor, Tensor]]:
        for frame, path in files:
            middles, velocities = read_pairs(path)
            half = velocities * (folder.period * gap if folder.period else folder.dt) / 2
            yield folder.instant(frame) // gap, (middles - half) * scale, (middles + half) * scale

    return _write_pairs(out, steps())
