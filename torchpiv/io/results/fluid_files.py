"""The fluid at one instant as NetCDF-4, and its loads on the walls as a table."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.core import FluidField, Loads
from torchpiv.errors import InputError, require_positive
from torchpiv.io.results.flow_files import VELOCITY, flow_variables
from torchpiv.io.results.grid_files import opened_grid, vector, write_grid
from torchpiv.io.results.particle_files import write_table
from torchpiv.io.tables import read_table
from torchpiv.io.units import factor

ACCELERATION = "ax", "ay", "az"
LOADS = {
    "wall": ("wall",),
    "points": ("x", "y", "z"),
    "normal": ("nx", "ny", "nz"),
    "area": ("area",),
    "pressure": ("p",),
    "shear": ("tau_x", "tau_y", "tau_z"),
    "support": ("support",),
}
LOAD_COLUMNS = tuple(name for names in LOADS.values() for name in names)


class Scales(NamedTuple):
    """The factors that take a stress and a force over the density to those that are written, and their units."""

    stress: float
    stress_unit: str
    force: float
    force_unit: str

    @classmethod
    def of(cls, unit: str, density: float | None) -> "Scales":
        """For lengths in `unit`: pascals and newtons given the `density` in kg/m^3, and no change without."""
        require_positive(density=density)
        if density is None:
            return cls(1.0, f"{unit}^2/s^2" if unit else "1/s^2", 1.0, f"{unit}^4/s^2" if unit else "1/s^2")
        try:
            metres = factor(unit or "units", "m")
        except InputError as error:
            raise InputError(
                f"pascals need lengths in m, cm, mm, um or in, but these are in {unit or 'no stated unit'}; state "
                "the unit, or leave the density out to get pressure over density"
            ) from error
        return cls(density * metres**2, "Pa", density * metres**4, "N")


def write_fluid(
    path: Path | str,
    field: FluidField,
    dt: float = 1.0,
    density: float | None = None,
    settings: Mapping[str, object] | None = None,
) -> None:
    """Write `field` so that `xarray.open_dataset` reads it.

    Args:
        path: Where.
        field: The fluid at one frame.
        dt: Seconds between two frames.
        density: In kg/m^3. With it `p` is in pascals, for which the volume's unit must be a length.
        settings: Those that made it.
    """
    unit = field.volume.unit
    scales, variables = Scales.of(unit, density), flow_variables(field.flow(dt))
    variables |= vector(ACCELERATION, field.acceleration, "material acceleration", f"{unit or 1}/s^2")
    meaning = "pressure" if density else "pressure over density"
    variables["p"] = field.pressure * scales.stress, {"units": scales.stress_unit, "long_name": meaning}
    attributes = {"anchor": 0.0, "dt": dt} | ({"density": density} if density else {})
    write_grid(path, field.volume, variables, attributes, settings)


def read_fluid(path: Path | str) -> FluidField:
    """Read a field that any release of `write_fluid` wrote. Pascals become pressure over density again."""
    with opened_grid(path, "fluid") as (volume, data, attributes):
        scales = Scales.of(volume.unit, float(attributes["density"]) if "density" in attributes else None)
        velocity, acceleration = (torch.stack([data[name] for name in own], -1) for own in (VELOCITY, ACCELERATION))
        return FluidField(velocity, acceleration, data["p"] / scales.stress, data["support"] > 0, volume)


def write_loads(path: Path, parts: Sequence[Loads], scales: Scales) -> None:
    """Write the `LOAD_COLUMNS`, with a row for each patch of the `parts`, which count from 1."""
    tables = []
    for number, own in enumerate(parts, 1):
        stresses = own.pressure * scales.stress, own.shear * scales.stress
        columns = torch.full_like(own.areas, number), own.points, own.normals, own.areas, *stresses, own.support
        tables.append(torch.column_stack([column.detach().double() for column in columns]))
    write_table(path, ",".join(LOAD_COLUMNS), torch.cat(tables), [7, 10, 10, 10, *[7] * (len(LOAD_COLUMNS) - 4)])


def read_loads(path: Path) -> dict[str, Tensor]:
    """The `LOADS`, each (S, C), that `write_loads` wrote."""
    table = read_table(path)
    names = [name.lower() for name in table.names]
    if any(names.count(name) != 1 for name in LOAD_COLUMNS):
        raise InputError(f"{path}: is not a table of loads, whose columns are {', '.join(LOAD_COLUMNS)}")
    values = torch.from_numpy(table.numbers(map(names.index, LOAD_COLUMNS)))
    return dict(zip(LOADS, values.split([len(own) for own in LOADS.values()], 1), strict=True))
