"""Results for ParaView."""

from collections.abc import Iterator
from pathlib import Path

from torchpiv.io.exports import vtk
from torchpiv.io.exports.run import Run
from torchpiv.io.results.particle_files import read_pairs
from torchpiv.io.results.particle_tables import read_particles

FILES = r"(flow_\d{4,}|statistics)\.vti|(particles|pairs)_\d{4,}\.vtp|(flow|particles|pairs)\.pvd"


def write(folder: Run, out: Path) -> Iterator[Path]:
    """Grids, points, and a time series of each kind."""
    series: dict[str, list[tuple[float, Path]]] = {"flow": [], "particles": [], "pairs": []}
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
    for kind, files in series.items():
        if files:
            vtk.write_series(path := out / f"{kind}.pvd", files)
            yield path
