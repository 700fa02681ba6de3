"""Velocity fields as NetCDF-4."""

import io
import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpiv.core import FlowField, Volume
from torchpiv.errors import InputError
from torchpiv.io.atomic import atomic
from torchpiv.version import __version__

FORMAT_VERSION = 1


def write_flow(
    path: Path | str, field: FlowField, settings: Mapping[str, object] | None = None, multiplier: Tensor | None = None
) -> None:
    """Write `field` so that `xarray.open_dataset` reads it, with the `settings` that made it and any `multiplier`."""
    import h5netcdf

    field = field.to("cpu")
    unit = field.volume.unit
    speed = f"{unit or 1}/s"
    buffer = io.BytesIO()  # HDF5 does not survive a full disk
    with h5netcdf.File(buffer, "w") as file:
        file.dimensions = dict(zip("xyz", field.shape, strict=True))
        for name, axis in zip("xyz", field.axes, strict=True):
            file.create_variable(name, (name,), data=axis.numpy()).attrs["units"] = unit or "1"
        for suffix, what, values in (
            ("", "velocity", field.velocity),
            ("_std", "standard deviation of velocity", field.std),
        ):
            for i, name in enumerate("uvw" if values is not None else ""):
                assert values is not None
                variable = file.create_variable(
                    name + suffix, tuple("xyz"), data=values[..., i].detach().float().contiguous().numpy()
                )
                variable.attrs.update(units=speed, long_name=f"{what} along {'xyz'[i]}")
        if field.support is not None:
            support = file.create_variable("support", tuple("xyz"), data=field.support.numpy().astype(np.int8))
            support.attrs["long_name"] = "1 where particles support the velocity, 0 where it is extrapolated"
        if multiplier is not None:
            variable = file.create_variable("multiplier", tuple("xyz"), data=multiplier.detach().float().cpu().numpy())
            variable.attrs["long_name"] = "Lagrange multiplier of the incompressibility constraint"
        file.attrs.update(anchor=float(field.anchor), dt=float(field.dt), format_version=FORMAT_VERSION)
        file.attrs.update(torchpiv_version=__version__, settings=json.dumps(settings or {}))
    with atomic(path) as partial:
        partial.write_bytes(buffer.getbuffer())


def read_flow(path: Path | str) -> FlowField:
    """Read a field that any release of `write_flow` wrote."""
    import h5netcdf

    try:
        # Through a file object, as HDF5 would lock a path, which a cluster's file system may refuse.
        with Path(path).open("rb") as stream, h5netcdf.File(stream, "r") as file:
            attributes = dict(file.attrs)
            if attributes["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path}: has format {attributes['format_version']}, which needs a newer torchpiv")
            data = {name: torch.from_numpy(variable[...]) for name, variable in file.variables.items()}
            unit = file.variables["x"].attrs["units"]
        low, high = torch.stack([data[name][[0, -1]] for name in "xyz"], 1)
        return FlowField(
            torch.stack([data[name] for name in "uvw"], -1),
            Volume(low, high, "" if unit == "1" else unit),
            float(attributes["dt"]),
            float(attributes["anchor"]),
            torch.stack([data[f"{name}_std"] for name in "uvw"], -1) if "u_std" in data else None,
            data["support"] > 0 if "support" in data else None,
        )
    except (OSError, KeyError) as error:
        raise InputError(f"{path}: is not a flow file of torchpiv, or is damaged ({error})") from error
