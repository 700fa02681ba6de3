"""Photron's `.mraw` films: bare pixels, which the `.cih` or `.cihx` beside them describes.

pyMRAW is not used here because it unpacks a whole 12-bit film into memory. The tests compare with it.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from torchpiv.errors import InputError
from torchpiv.io.images.film import ImageFile, check_size, unpacked
from torchpiv.io.paths import existing
from torchpiv.io.text import read_bytes, read_text

HEADERS = (".cihx", ".cih")
# Each value's key in a .cih, and its element in a .cihx, behind its parent where the name is not unique.
_KEYS = {
    "columns": ("Image Width", "<imageDataInfo>.*?<resolution>.*?<width>"),
    "rows": ("Image Height", "<imageDataInfo>.*?<resolution>.*?<height>"),
    "depth": ("Color Bit", "<colorInfo>.*?<bit>"),
    "count": ("Total Frame", "<totalFrame>"),
    "rate": ("Record Rate(fps)", "<recordRate>"),
    "start": ("Start Frame", "<startFrame>"),
    "step": ("Save Step", "<skipFrame>"),
}


def _read_header(path: Path) -> dict[str, float]:
    """The values in `_KEYS` that a header has. In a `.cihx`, binary data comes before the XML."""
    xml = path.suffix.lower() == ".cihx"
    text, values = read_bytes(path).replace(b"\0", b"").decode("latin-1") if xml else read_text(path), {}
    for name, (key, element) in _KEYS.items():
        lead = element if xml else rf"^[ \t]*{re.escape(key)}[ \t]*:"
        if found := re.search(rf"(?ims){lead}[ \t]*([-+]?\d{{1,12}}(?:[.,]\d+)?)[ \t]*(?:<|$)", text):
            values[name] = float(found[1].replace(",", "."))
        elif name in ("columns", "rows", "depth", "count"):
            raise InputError(f"{path}: gives no number for {key}; it may be cut short")
    return values


@contextmanager
def open_mraw(path: Path) -> Iterator[ImageFile]:
    """The film, by its own name or its header's."""
    data, *headers = (existing(path.parent, path.stem + suffix) for suffix in (".mraw", *HEADERS))
    if not data.is_file() or not (header := next(filter(Path.is_file, headers), None)):
        raise InputError(f"{path}: a Photron film needs both its .mraw and its .cihx or .cih, under one name")
    values = _read_header(header)
    rows, columns, depth, count = (int(values[name]) for name in ("rows", "columns", "depth", "count"))
    check_size(header, rows, columns, count)
    channels = 3 if depth > 16 else 1
    if depth not in (8, 10, 12, 16, 24, 30, 36, 48):
        raise InputError(f"{header}: {depth} bits a pixel cannot be read; save the film with 8, 12 or 16")
    length = rows * columns * depth // 8
    if data.stat().st_size % max(length, 1) and data.stat().st_size > count * length:
        raise InputError(f"{data}: is no whole number of the {rows} x {columns} images that {header.name} describes")

    def pixels(index: int) -> np.ndarray:
        with data.open("rb") as file:
            file.seek(index * length)
            return unpacked(file.read(length), depth // channels).reshape(rows, columns, channels)

    def times() -> list[float]:
        start, step, rate = values.get("start", 0), max(values.get("step", 1), 1), values.get("rate", 0)
        return [(start + index * step) / rate for index in range(count)] if rate > 0 else []

    yield ImageFile(count, pixels, times, True)
