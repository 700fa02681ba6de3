"""Values on a grid as NetCDF-4, which is how flow and fluid files hold them."""

import io
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpiv.core import Volume
from torchpiv.errors import InputError
from torchpiv.io.atomic import atomic
from torchpiv.version import __version__

FORMAT_VERSION = 1
Variables = dict[str, tuple[Tensor, dict[str, str]]]
"""By name: values (nx, ny, nz), and their attributes."""


def vector(names: tuple[str, ...], values: Tensor, what: str, units: str) -> Variables:
    """The three components of `values` (nx, ny, nz, 3)."""
    parts = zip(names, values.unbind(3), "xyz", strict=True)
    return {name: (part, {"units": units, "long_name": f"{what} along {axis}"}) for name, part, axis in parts}


def write_grid(
    path: Path | str,
    volume: Volume,
    variables: Variables,
    attributes: Mapping[str, float],
    settings: Mapping[str, object] | None,
) -> None:
    """Write `variables` that span `volume`, so that `xarray.open_dataset` reads them."""
    import h5netcdf

    shape = next(iter(variables.values()))[0].shape
    buffer = io.BytesIO()  # HDF5 does not survive a full disk
    with h5netcdf.File(buffer, "w") as file:
        file.dimensions = dict(zip("xyz", shape, strict=True))
        for name, axis in zip("xyz", volume.to("cpu").axes(shape), strict=True):
            file.create_variable(name, (name,), data=axis.numpy()).attrs["units"] = volume.unit or "1"
        for name, (values, own) in variables.items():
            data = values.detach().to("cpu", torch.float32 if values.is_floating_point() else torch.int8)
            file.create_variable(name, tuple("xyz"), data=data.contiguous().numpy()).attrs.update(own)
        file.attrs.update({name: float(value) for name, value in attributes.items()}, format_version=FORMAT_VERSION)
        file.attrs.update(torchpiv_version=__version__, settings=json.dumps(settings or {}))
    with atomic(path) as partial:
        partial.write_bytes(buffer.getbuffer())


@contextmanager
def opened_grid(path: Path | str, kind: str) -> Iterator[tuple[Volume, dict[str, Tensor], dict[str, Any]]]:
    """The volume, variables and attributes of a file. If the block misses one, the file is not of this `kind`."""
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
        yield Volume(low, high, "" if unit == "1" else unit), data, attributes
    except (OSError, KeyError) as error:
        raise InputError(f"{path}: is not a {kind} file of torchpiv, or is damaged ({error})") from error
