"""Results for ParaView."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path

from torch.nn.functional import pad

from torchpiv.core import Tracks
from torchpiv.io.exports import vtk
from torchpiv.io.exports.run import Run
from torchpiv.io.results.particle_files import read_pairs
from torchpiv.io.results.particle_tables import read_particles

FILES = r"(flow_\d{4,}|statistics)\.vti|(particles|pairs|tracks)_\d{4,}\.vtp|(flow|particles|pairs|tracks)\.pvd"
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


def write(folder: Run, out: Path) -> Iterator[Path]:
    """Grids, points, lines, and a time series of each kind."""
    series: dict[str, list[tuple[float, Path]]] = {"flow": [], "particles": [], "pairs": [], "tracks": []}
    for name, time, volume, arrays in folder.fields():
        vtk.write_grid(path := out / f"{name}.vti", volume, arrays)
        series["flow"] += [] if time is None else [(time, path)]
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
    for kind, files in series.items():
        if files:
            vtk.write_series(path := out / f"{kind}.pvd", files)
            yield path
