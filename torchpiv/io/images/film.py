"""What the reader of any image format gives."""

import functools
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from torchpiv.errors import InputError

T = TypeVar("T")
MAX_PIXELS, MAX_PAGES = 200_000_000, 10_000_000


class Turn(NamedTuple):
    """How a header wants its images shown: mirrored, and then turned by so many `quarters` anticlockwise."""

    left_right: bool = False
    up_down: bool = False
    quarters: int = 0

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        return np.rot90(pixels[:: -1 if self.up_down else 1, :: -1 if self.left_right else 1], self.quarters)


class ImageFile(NamedTuple):
    """An open file of one or more images.

    Attributes:
        pages: How many.
        pixels: From a page's number to its (rows, columns) or (rows, columns, channels) values.
        times: Gives each page's time in seconds, or none if the file has no time stamps.
        true_rate: Whether those are the camera's times, as opposed to the playback's.
        together: How many pages were recorded as one, as DaVis keeps a double frame or all cameras.
        turn: What remains to be done to `pixels`.
    """

    pages: int
    pixels: Callable[[int], np.ndarray]
    times: Callable[[], Sequence[float]] = tuple
    true_rate: bool = False
    together: int = 1
    turn: Turn = Turn()


def check_size(path: Path, rows: int, columns: int, pages: int = 1) -> None:
    """Refuse a file from its header, before memory is taken."""
    if min(rows, columns, pages) < 1:
        raise ValueError(f"its header gives {pages} images of {rows} x {columns} pixels")
    if rows * columns > MAX_PIXELS:
        raise InputError(f"{path}: {rows} x {columns} pixels is over the limit of {MAX_PIXELS:,}; crop the recording")
    if pages > MAX_PAGES:
        raise InputError(f"{path}: {pages:,} images are over the limit of {MAX_PAGES:,}; split the recording")


def unpacked(data: bytes, bits: int) -> np.ndarray:
    """Samples of so many `bits`: whole bytes are little-endian, and others are packed from the highest bit on."""
    from imagecodecs import packints_decode

    return packints_decode(data, "u2", bits) if bits % 8 else np.frombuffer(data, f"<u{bits // 8}")


def library(module: str, extra: str, path: Path) -> Any:
    """An optional `module` that the file at `path` needs."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f'{path}: needs {module}; in the torchpiv checkout, run pip install ".[{extra}]"') from error


def once_for_each_file(survey: Callable[[Path], T]) -> Callable[[Path], T]:
    """Remember what `survey` found in the last few files, for as long as they do not change."""
    remembered = functools.lru_cache(maxsize=32)(lambda path, *_: survey(path))

    def look_up(path: Path) -> T:
        status = path.stat()
        return remembered(path.absolute(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)

    return look_up
