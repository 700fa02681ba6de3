"""Results for ParaView."""

from collections import defaultdict, deque
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot, pad

from torchpiv.core import Tracks
from torchpiv.io.exports import vtk
from torchpiv.io.exports.run import Run
from torchpiv.io.results.particle_files import read_pairs
from torchpiv.io.results.particle_tables import read_particles

FILES = (
    r"((flow|fluid)_\d{4,}|(fluid_)?statistics)\.vti|(particles|pairs|tracks|loads)_\d{4,}\.vtp"
    r"|(flow|fluid|particles|pairs|tracks|loads)\.pvd"
)
_TAIL = 10  # frames of each track that a frame's file holds


def _write_tails(path: Path, recent: Tracks, now: int) -> None:
    """A line through each track's `recent` rows, which are in order of time and end at the frame `now`."""
    rows = recent[recent.numbers.argsort(stable=True)]
    joined = (rows.numbers.diff() == 0) & (rows.frames.diff() == 1)
    follows, leads = (pad(joined, sides)[: len(rows)] for sides in ((1, 0), (0, 1)))
    rows, ends = rows[follows | leads], (~leads[follows | leads]).nonzero()[:, 0] + 1
    assert rows.velocities is not None and rows.accelerations is not None
    arrays = {"velocity": rows.velocities, "acceleration": rows.accelerations}
    vtk.write_points(
        path, rows.positions, arrays | {"track": rows.numbers[:, None], "age": now - rows.frames[:, None]}, ends
    )


def _squares(centres: Tensor, normals: Tensor, areas: Tensor) -> Tensor:
    """(S, 4, 3) corners of patches, anticlockwise about their `normals` (S, 3), with their `areas` (S, 1)."""
    across = normalize(torch.linalg.cross(normals, one_hot(normals.abs().argmin(1), 3).to(normals)))
    a, b = (side * areas.sqrt() / 2 for side in (across, torch.linalg.cross(normals, across)))
    return centres[:, None] + torch.stack([a + b, b - a, -a - b, a - b], 1)


def write(folder: Run, out: Path) -> Iterator[Path]:
    """Grids, points, lines, surfaces, and a time series of each kind."""
    series = defaultdict[str, list[tuple[float, Path]]](list)
    for name, time, volume, arrays in folder.fields():
        vtk.write_grid(path := out / f"{name}.vti", volume, arrays)
        series[name.partition("_")[0]] += [] if time is None else [(time, path)]
        yield path
    for kind in ("particles", "pairs"):
        for frame, source in folder.files(kind):
            if kind == "pairs":
                positions, values = read_pairs(source)
            else:
                particles = read_particles(source)
                positions, values = particles.positions, particles.intensities[:, None]
            vtk.write_points(
                path := out / f"{source.stem}.vtp",
                positions,
                {"velocity" if kind == "pairs" else "intensity": values},
            )
            series[kind].append((folder.time(frame), path))
            yield path
    recent = deque[Tracks](maxlen=_TAIL)
    for frame, tracks in folder.tracks():
        recent.append(tracks)
        _write_tails(
            path := out / f"tracks_{frame:04d}.vtp", Tracks.joined(recent), folder.instant(frame) // folder.track_step
        )
        series["tracks"].append((folder.time(frame), path))
        yield path
    for frame, loads in folder.loads():
        corners = _squares(loads.pop("points"), loads["normal"], loads["area"])
        vtk.write_polygons(path := out / f"loads_{frame:04d}.vtp", corners, loads)
        series["loads"].append((folder.time(frame), path))
        yield path
    for kind, files in series.items():
        if files:
            vtk.write_series(path := out / f"{kind}.pvd", files)
            yield path
