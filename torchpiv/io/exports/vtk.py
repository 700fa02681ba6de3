"""ParaView's XML files. Written directly, because the VTK package is larger than all our dependencies but torch."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from torchpiv.core import Volume
from torchpiv.io.atomic import atomic

_TYPES = {"<f4": "Float32", "<f8": "Float64", "<i8": "Int64"}


def _array(name: str, values: np.ndarray, kind: str = "<f4") -> str:
    """An element of `values` (N, C)."""
    data = np.ascontiguousarray(values, kind).tobytes()
    text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    attributes = f'type="{_TYPES[kind]}" Name="{name}" NumberOfComponents="{values.shape[1]}" format="binary"'
    return f"<DataArray {attributes}>{text}</DataArray>\n"


def _write(path: Path, kind: str, attributes: str, parts: Sequence[str]) -> None:
    with atomic(path) as partial, partial.open("w", encoding="ascii") as file:
        file.write('<?xml version="1.0"?>\n')
        file.write(f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n')
        file.writelines([f"<{kind}{attributes}>\n", *parts, f"</{kind}>\n</VTKFile>\n"])


def write_grid(path: Path, volume: Volume, arrays: Mapping[str, Tensor]) -> None:
    """A `.vti` of `arrays` (nx, ny, nz, C) that span `volume`."""
    shape = next(iter(arrays.values())).shape[:3]
    extent = " ".join(f"0 {count - 1}" for count in shape)
    origin = " ".join(map(repr, volume.min.tolist()))
    spacing = " ".join(repr(size / (count - 1)) for size, count in zip(volume.size.tolist(), shape, strict=True))
    data = [_array(name, values.permute(2, 1, 0, 3).flatten(0, 2).numpy()) for name, values in arrays.items()]
    piece = [
        f'<Piece Extent="{extent}">\n<PointData Vectors="velocity">\n',
        *data,
        "</PointData>\n</Piece>\n",
    ]
    _write(path, "ImageData", f' WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}"', piece)


def _write_cells(
    path: Path, positions: Tensor, kind: str, ends: np.ndarray, on: str, arrays: Mapping[str, Tensor]
) -> None:
    """Cells of one `kind` through successive `positions`, with `arrays` `on` each "Point" or "Cell"."""
    parts = [f'<Piece NumberOfPoints="{len(positions)}" NumberOf{kind}="{len(ends)}">\n<{on}Data>\n']
    parts += [_array(name, own.numpy(), "<f4" if own.is_floating_point() else "<i8") for name, own in arrays.items()]
    parts += [f"</{on}Data>\n<Points>\n", _array("Points", positions.numpy(), "<f8"), f"</Points>\n<{kind}>\n"]
    parts += [_array("connectivity", np.arange(len(positions))[:, None], "<i8")]
    parts += [_array("offsets", ends[:, None], "<i8"), f"</{kind}>\n</Piece>\n"]
    _write(path, "PolyData", "", parts)


def write_points(path: Path, positions: Tensor, arrays: Mapping[str, Tensor], ends: Tensor | None = None) -> None:
    """A `.vtp` of `positions` (N, 3) that carry `arrays` (N, C). With `ends` (L,) they form lines that stop there."""
    kind, stops = ("Verts", np.arange(len(positions)) + 1) if ends is None else ("Lines", ends.numpy())
    _write_cells(path, positions, kind, stops, "Point", arrays)


def write_polygons(path: Path, corners: Tensor, arrays: Mapping[str, Tensor]) -> None:
    """A `.vtp` of polygons with `corners` (S, K, 3) that carry `arrays` (S, C)."""
    _write_cells(path, corners.flatten(0, 1), "Polys", corners.shape[1] * (np.arange(len(corners)) + 1), "Cell", arrays)


def write_series(path: Path, files: Sequence[tuple[float, Path]]) -> None:
    """A `.pvd` of (time, file), for files in its own folder."""
    _write(
        path,
        "Collection",
        "",
        [f'<DataSet timestep="{time!r}" part="0" file="{file.name}"/>\n' for time, file in files],
    )
