"""Velocity fields as NetCDF-4."""

from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor

from torchpiv.core import FlowField
from torchpiv.io.results.grid_files import Variables, opened_grid, vector, write_grid

VELOCITY, _STD = ("u", "v", "w"), ("u_std", "v_std", "w_std")


def flow_variables(field: FlowField) -> Variables:
    """The velocity, and its standard deviation and support if it has them."""
    speed = f"{field.volume.unit or 1}/s"
    variables = vector(VELOCITY, field.velocity, "velocity", speed)
    if field.std is not None:
        variables |= vector(_STD, field.std, "standard deviation of velocity", speed)
    if field.support is not None:
        meaning = "1 where particles support the velocity, 0 where it is extrapolated"
        variables["support"] = field.support, {"long_name": meaning}
    return variables


def write_flow(
    path: Path | str, field: FlowField, settings: Mapping[str, object] | None = None, multiplier: Tensor | None = None
) -> None:
    """Write `field` so that `xarray.open_dataset` reads it, with the `settings` that made it and any `multiplier`."""
    variables = flow_variables(field)
    if multiplier is not None:
        variables["multiplier"] = multiplier, {"long_name": "Lagrange multiplier of the incompressibility constraint"}
    write_grid(path, field.volume, variables, {"anchor": field.anchor, "dt": field.dt}, settings)


def read_flow(path: Path | str) -> FlowField:
    """Read a field that any release of `write_flow` wrote, or the velocity of a fluid file."""
    with opened_grid(path, "flow") as (volume, data, attributes):
        return FlowField(
            torch.stack([data[name] for name in VELOCITY], -1),
            volume,
            float(attributes["dt"]),
            float(attributes["anchor"]),
            torch.stack([data[name] for name in _STD], -1) if _STD[0] in data else None,
            data["support"] > 0 if "support" in data else None,
        )
