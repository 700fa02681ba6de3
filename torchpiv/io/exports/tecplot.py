"""Fields and tracks for Tecplot."""

from collections.abc import Iterator
from pathlib import Path

import torch

from torchpiv.io.atomic import atomic
from torchpiv.io.exports.run import Run, components
from torchpiv.io.results.track_files import COLUMNS, as_table

FILES = r"(flow_\d{4,}|statistics|tracks)\.dat"


def write(folder: Run, out: Path) -> Iterator[Path]:
    """An ASCII file with one zone for each field, and one with a zone for each frame's tracks."""
    yield from _write_fields(folder, out)
    if folder.files("tracks"):
        yield _write_tracks(folder, out / "tracks.dat")


def _unit(folder: Run) -> str:
    return "".join(filter(str.isalnum, folder.unit)) or "units"


def _write_tracks(folder: Run, path: Path) -> Path:
    names = "trackID", *COLUMNS[1:]
    with atomic(path) as partial, partial.open("w", encoding="ascii", errors="replace") as file:
        file.write(
            f'TITLE = "tracks, in {_unit(folder)} and seconds"\nVARIABLES = '
            + ", ".join(f'"{name}"' for name in names)
            + "\n"
        )
        for frame, tracks in folder.tracks():
            table = torch.nn.functional.pad(table := as_table(tracks), (0, len(COLUMNS) - table.shape[1]))
            if len(tracks):  # Tecplot refuses an empty zone
                file.write(f'ZONE T="frame {frame}", I={len(tracks)}, J=1, K=1, DATAPACKING=POINT, STRANDID=1, ')
                file.write(
                    f"SOLUTIONTIME={folder.time(frame)!r}, DT=({' DOUBLE' * 4}{' SINGLE' * (len(names) - 4)} )\n"
                )
                file.write(("%d" + " %.10g" * (len(names) - 1) + "\n") * len(tracks) % tuple(table.flatten().tolist()))
    return path


def _write_fields(folder: Run, out: Path) -> Iterator[Path]:
    for name, time, volume, arrays in folder.fields():
        scalars = components(volume, arrays)
        i, j, k = scalars["x"].shape
        with (
            atomic(out / f"{name}.dat") as partial,
            partial.open("w", encoding="ascii", errors="replace") as file,
        ):
            unit = _unit(folder)
            file.write(
                f'TITLE = "{name}, in {unit} and seconds"\nVARIABLES = ' + ", ".join(f'"{key}"' for key in scalars)
            )
            when = "" if time is None else f", SOLUTIONTIME={time!r}"
            file.write(f'\nZONE T="{name}", I={i}, J={j}, K={k}, DATAPACKING=BLOCK{when}\n')
            for values in scalars.values():
                for plane in values.T:
                    file.write("%.8g\n" * plane.size % tuple(plane.ravel().tolist()))
        yield out / f"{name}.dat"
