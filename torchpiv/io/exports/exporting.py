"""A folder of results in other programs' formats."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from torch import Tensor

from torchpiv.analysis import FlowStatistics, divergence, q_criterion, vorticity
from torchpiv.analysis.statistics import STRESSES
from torchpiv.core import FlowField, Volume
from torchpiv.errors import InputError, require_choice
from torchpiv.io.atomic import atomic, refuse_existing
from torchpiv.io.exports import vtk
from torchpiv.io.exports.flowtracks import millimetres, write_tracks
from torchpiv.io.results.flow_files import read_flow
from torchpiv.io.results.particle_files import read_pairs, read_particles
from torchpiv.io.text import read_text

_COMPONENTS = {
    "velocity": ("u", "v", "w"),
    "velocity_std": ("u_std", "v_std", "w_std"),
    "vorticity": ("vorticity_x", "vorticity_y", "vorticity_z"),
    "reynolds_stress": STRESSES,
}


class _Folder:
    """The numbered files of a run, and when each frame was taken."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            summary = json.loads(read_text(path / "summary.json"))
            self.unit, self.dt = summary["unit"], summary["dt"]
            self.frames = {int(name): entry["frames"] for name, entry in summary["pairs"].items()}
            self.period = summary.get("frame_period")
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path}: is not a folder of results ({error}); give the --out of run or flow") from error

    def files(self, kind: str) -> list[tuple[int, Path]]:
        named = ((path.stem.rpartition("_")[2], path) for path in self.path.glob(f"{kind}_[0-9]*.*"))
        return sorted(
            (int(number), path) for number, path in named if number.isdigit() and path.suffix in (".csv", ".nc")
        )

    def time(self, frame: int) -> float:
        """Seconds; the frame's position if the time between double frames is not known."""
        return frame * (self.period or 1.0)

    def fields(self) -> Iterator[tuple[str, float | None, Volume, dict[str, Tensor]]]:
        """Name, time, volume and arrays (nx, ny, nz, C) of each field, and of their statistics if there are several."""
        statistics, files = FlowStatistics(), self.files("flow")
        for frame, path in files:
            field = read_flow(path)
            yield path.stem, self.time(frame), field.volume, _arrays(field)
            if len(files) > 1:
                statistics.add(field)
        if len(files) > 1:
            more = {"reynolds_stress": statistics.reynolds_stresses, "count": statistics.count[..., None]}
            yield "statistics", None, statistics.mean.volume, _arrays(statistics.mean) | more


def _arrays(field: FlowField) -> dict[str, Tensor]:
    arrays = {"velocity": field.velocity, "velocity_std": field.std, "vorticity": vorticity(field)}
    scalars = {"q_criterion": q_criterion(field), "divergence": divergence(field), "support": field.support}
    return {name: values for name, values in arrays.items() if values is not None} | {
        name: values[..., None].float() for name, values in scalars.items() if values is not None
    }


def _scalars(volume: Volume, arrays: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    """Coordinates and every component, each (nx, ny, nz)."""
    named = dict(zip("xyz", volume.nodes(arrays["velocity"].shape[:3]).unbind(3), strict=True))
    for name, values in arrays.items():
        named |= zip(_COMPONENTS.get(name, (name,)), values.unbind(3), strict=True)
    return {name: values.numpy() for name, values in named.items()}


def _paraview(folder: _Folder, out: Path) -> Iterator[Path]:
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


def _tecplot(folder: _Folder, out: Path) -> Iterator[Path]:
    for name, time, volume, arrays in folder.fields():
        scalars = _scalars(volume, arrays)
        i, j, k = scalars["x"].shape
        with (
            atomic(out / f"{name}.dat") as partial,
            partial.open("w", encoding="ascii", errors="replace") as file,
        ):
            unit = "".join(filter(str.isalnum, folder.unit)) or "units"
            file.write(
                f'TITLE = "{name}, in {unit} and seconds"\nVARIABLES = ' + ", ".join(f'"{key}"' for key in scalars)
            )
            when = "" if time is None else f", SOLUTIONTIME={time!r}"
            file.write(f'\nZONE T="{name}", I={i}, J={j}, K={k}, DATAPACKING=BLOCK{when}\n')
            for values in scalars.values():
                for plane in values.T:
                    file.write("%.8g\n" * plane.size % tuple(plane.ravel().tolist()))
        yield out / f"{name}.dat"


def _matlab(folder: _Folder, out: Path) -> Iterator[Path]:
    from scipy.io import savemat

    for name, time, volume, arrays in folder.fields():
        content: dict[str, object] = {**_scalars(volume, arrays), "unit": folder.unit, "dt": folder.dt}
        content |= {
            axis: values.numpy() for axis, values in zip("xyz", volume.axes(arrays["velocity"].shape[:3]), strict=True)
        }
        pairs = folder.path / f"{name.replace('flow', 'pairs')}.csv"
        if time is not None:
            content["time"] = time
            if pairs.exists():
                content |= zip(
                    ("pair_positions", "pair_velocities"), (t.numpy() for t in read_pairs(pairs)), strict=True
                )
        with atomic(out / f"{name}.mat") as partial:
            savemat(partial, content)
        yield out / f"{name}.mat"


def _flowtracks(folder: _Folder, out: Path) -> Iterator[Path]:
    files, scale = folder.files("pairs"), millimetres(folder.unit)
    if not files:
        raise InputError(f"{folder.path}: holds no pairs, which flowtracks needs; the default method writes them")
    gap = max(second - first for first, second in folder.frames.values())
    if len({frame % gap for frame, _ in files}) > 1:
        raise InputError(
            f"{folder.path}: its pairs overlap in time, and flowtracks links successive frames; "
            f"run with --frames ::{gap}"
        )

    def steps() -> Iterator[tuple[int, Tensor, Tensor]]:
        for frame, path in files:
            middles, velocities = read_pairs(path)
            half = velocities * (folder.period * gap if folder.period else folder.dt) / 2
            yield frame // gap, (middles - half) * scale, (middles + half) * scale

    return write_tracks(out, steps())


_WRITERS = {"paraview": _paraview, "tecplot": _tecplot, "matlab": _matlab, "flowtracks": _flowtracks}
_WRITTEN = {
    "paraview": ("*.vt[ip]", "*.pvd"),
    "tecplot": ("*.dat",),
    "matlab": ("*.mat",),
    "flowtracks": ("ptv_is.*",),
}


def export(
    results: Path | str, format: str = "paraview", out: Path | str | None = None, overwrite: bool = False
) -> list[Path]:
    """Convert a folder of `results` to "paraview", "tecplot", "matlab" or "flowtracks"; return the files.

    They go to `out`, by default a folder within `results` that is named after the format.
    """
    require_choice("format", format, _WRITERS)
    folder, out = _Folder(Path(results)), Path(out or Path(results) / format)
    refuse_existing((path for pattern in _WRITTEN[format] for path in out.glob(pattern)), overwrite)
    files = list(_WRITERS[format](folder, out))
    if not files:
        raise InputError(f"{results}: holds no velocity fields; use `run`, or export its particles to paraview")
    return files
