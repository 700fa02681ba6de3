"""DaVis's `.im7` images and `.set` recordings, through lvpyio."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchpiv.errors import InputError
from torchpiv.io.images.film import ImageFile, library


def davis_library(path: Path) -> Any:
    """lvpyio, which the file at `path` needs."""
    try:
        return library("lvpyio", "davis", path)
    except InputError as error:
        if sys.platform != "darwin":
            raise
        raise InputError(
            f"{path}: needs lvpyio, which LaVision does not make for macOS; export the images from DaVis as "
            "16-bit TIFF, or run on Linux or Windows"
        ) from error


def _frame(path: Path, buffer: Any, index: int) -> np.ndarray:
    values = buffer.as_masked_array(index)
    if values.dtype.names:
        raise InputError(f"{path}: holds vectors, not images; name the recording that they came from")
    return values.astype(np.float32).filled(np.nan)


@contextmanager
def open_buffer(path: Path) -> Iterator[ImageFile]:
    """One file, whose frames are its pages."""
    buffer = davis_library(path).read_buffer(str(path))
    yield ImageFile(len(buffer.frames), lambda index: _frame(path, buffer, index))


@contextmanager
def open_set(path: Path) -> Iterator[ImageFile]:
    """A recording. Its pages are all frames of its first buffer, then those of the next."""
    lvpyio = davis_library(path)
    if not path.with_suffix("").is_dir():
        raise InputError(f"{path}: a DaVis set keeps its images in the folder {path.stem} beside it, which is missing")
    if lvpyio.is_multiset(str(path)):
        raise InputError(f"{path}: holds several recordings; name one of the sets in the folder {path.stem}")
    with lvpyio.read_set(str(path)) as buffers:
        first = buffers[0]
        each = len(first.frames)

        def pixels(page: int) -> np.ndarray:
            return _frame(path, buffers[page // each] if page >= each else first, page % each)

        yield ImageFile(len(buffers) * each, pixels, together=each)
