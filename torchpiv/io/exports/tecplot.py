"""Fields for Tecplot."""

from collections.abc import Iterator
from pathlib import Path

from torchpiv.io.atomic import atomic
from torchpiv.io.exports.run import Run, components

FILES = r"(flow_\d{4,}|statistics)\.dat"


def write(folder: Run, out: Path) -> Iterator[Path]:
    """One ASCII zone for each field."""
    for name, time, volume, arrays in folder.fields():
        scalars = components(volume, arrays)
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
