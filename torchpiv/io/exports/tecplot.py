"""Fields, tracks and loads for Tecplot."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor

from torchpiv.io.atomic import atomic
from torchpiv.io.exports.run import Run, components
from torchpiv.io.results.fluid_files import LOAD_COLUMNS
from torchpiv.io.results.track_files import COLUMNS, as_table

FILES = r"((flow|fluid)_\d{4,}|(fluid_)?statistics|tracks|loads)\.dat"


def write(folder: Run, out: Path) -> Iterator[Path]:
    """An ASCII file with one zone for each field, and one each for tracks and loads, with a zone a frame."""
    yield from _write_fields(folder, out)
    if folder.files("tracks"):
        tables = ((frame, as_table(tracks)) for frame, tracks in folder.tracks())
        yield _write_points(folder, out / "tracks.dat", ("trackID", *COLUMNS[1:]), tables)
    if folder.files("loads"):
        tables = ((frame, torch.cat([*loads.values()], 1)) for frame, loads in folder.loads())
        yield _write_points(folder, out / "loads.dat", LOAD_COLUMNS, tables)


def _heading(folder: Run, title: str, names: Sequence[str]) -> str:
    unit, variables = "".join(filter(str.isalnum, folder.unit)) or "units", ", ".join(f'"{name}"' for name in names)
    stress = ", with stresses in Pa" * ("p" in names and folder.scales.stress_unit == "Pa")
    return f'TITLE = "{title}, in {unit} and seconds{stress}"\nVARIABLES = {variables}\n'


def _write_points(folder: Run, path: Path, names: Sequence[str], tables: Iterable[tuple[int, Tensor]]) -> Path:
    """A zone for each frame's table, whose first columns are a whole number and a position."""
    with atomic(path) as partial, partial.open("w", encoding="ascii", errors="replace") as file:
        file.write(_heading(folder, path.stem, names))
        for frame, own in tables:
            table = torch.nn.functional.pad(own, (0, len(names) - own.shape[1]))
            if len(table):  # Tecplot refuses an empty zone
                file.write(f'ZONE T="frame {frame}", I={len(table)}, J=1, K=1, DATAPACKING=POINT, STRANDID=1, ')
                file.write(
                    f"SOLUTIONTIME={folder.time(frame)!r}, DT=({' DOUBLE' * 4}{' SINGLE' * (len(names) - 4)} )\n"
                )
                file.write(("%d" + " %.10g" * (len(names) - 1) + "\n") * len(table) % tuple(table.flatten().tolist()))
    return path


def _write_fields(folder: Run, out: Path) -> Iterator[Path]:
    for name, time, volume, arrays in folder.fields():
        scalars = components(volume, arrays)
        i, j, k = scalars["x"].shape
        with (
            atomic(out / f"{name}.dat") as partial,
            partial.open("w", encoding="ascii", errors="replace") as file,
        ):
            file.write(_heading(folder, name, list(scalars)))
            when = "" if time is None else f", SOLUTIONTIME={time!r}"
            file.write(f'ZONE T="{name}", I={i}, J={j}, K={k}, DATAPACKING=BLOCK{when}\n')
            for values in scalars.values():
                for plane in values.T:
                    file.write("%.8g\n" * plane.size % tuple(plane.ravel().tolist()))
        yield out / f"{name}.dat"
