"""STL files, as text or binary."""

import re
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpiv.errors import InputError
from torchpiv.io.text import read_bytes, read_text

_HEADER = 84  # bytes: a title of 80, and the number of triangles
_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])
_VERTEX = re.compile(r"(?<!\S)vertex\s+(\S+)\s+(\S+)\s+(\S+)")
_TITLE = re.compile(r"^\s*(?:end *)?solid\b(?:(?!facet\s+normal).)*", re.MULTILINE)
_REMEDY = "export the surface again as STL"


def _binary(path: Path, data: bytes) -> np.ndarray:
    stated, (held, spare) = int.from_bytes(data[80:_HEADER], "little"), divmod(len(data) - _HEADER, _RECORD.itemsize)
    count = held if stated == 0 and not spare else stated  # a program that streams its triangles may not count them
    if count != held:
        raise InputError(
            f"{path}: is not an STL file, or is damaged: as a binary one it would have {stated:,} triangles, but it "
            f"has room for {max(held, 0):,}; {_REMEDY}"
        )
    return np.frombuffer(data, _RECORD, count, _HEADER)["corners"]


def _text(path: Path) -> np.ndarray:
    whole = read_text(path).lower()
    text = _TITLE.sub("", whole)
    corners, facets = _VERTEX.findall(text), len(re.findall(r"(?<!\S)facet\s+normal", text))
    if len(corners) != 3 * facets:
        raise InputError(
            f"{path}: is cut short or damaged: {facets:,} facets have {len(corners):,} vertices; {_REMEDY}"
        )
    if corners and not re.search(r"end *solid", whole[whole.rindex("vertex") :]):
        raise InputError(f"{path}: is cut short: `endsolid` is missing after facet {facets:,}; {_REMEDY}")
    try:
        return np.array([float(x.replace(",", ".")) for corner in corners for x in corner]).reshape(-1, 3, 3)
    except ValueError as error:
        raise InputError(f"{path}: has a vertex that is not three numbers ({error}); {_REMEDY}") from error


def read_stl(path: Path | str) -> Tensor:
    """The triangles (T, 3, 3) of an STL file, in its own unit. Its normals are not read, as they are often wrong."""
    path = Path(path)
    data = read_bytes(path)
    # Binary files may begin with "solid" too, but hold zeros, which text has only as UTF-16 or at its end.
    wide = re.match(rb"(?i)\s*(solid|facet)", data[:200].lstrip(b"\xff\xfe").replace(b"\0", b"")) and 0 in data[:4]
    binary = len(data) >= _HEADER and 0 in data[:_HEADER] and not wide
    corners = _binary(path, data) if binary else _text(path)
    if not len(corners):
        raise InputError(f"{path}: holds no triangles, or is not an STL file; {_REMEDY}")
    if not (finite := np.isfinite(corners).all((1, 2))).all():
        raise InputError(f"{path}: triangle {finite.argmin() + 1:,} has a corner that is NaN or infinite; {_REMEDY}")
    return torch.from_numpy(corners.astype(float))
