"""Image files: TIFF, PNG, BMP, DaVis and Phantom, each with one or more pages."""

import glob
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpiv.errors import InputError

MAX_PIXELS = 200_000_000
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NOT_IMAGES = ("_targets", ".txt", ".ini", ".db", ".xml", ".json", ".toml")  # what programs leave beside them


def natural_key(path: Path) -> list[int | str]:
    """A sort key under which frame 9 comes before frame 10."""
    return [int(part) if i % 2 else part.casefold() for i, part in enumerate(re.split(r"(\d+)", str(path)))]


def find_images(folder: Path, pattern: str) -> list[Path]:
    """The files that match `pattern`, relative to `folder`, in natural order. Case matters only if it can."""
    if (folder / pattern).is_file():
        return [folder / pattern]
    if (folder / pattern).is_dir():
        pattern = f"{glob.escape(pattern)}/*"
    any_case = re.sub(
        r"\[.*?\]|^[a-zA-Z]:|([a-zA-Z])",
        lambda m: f"[{m[1].lower()}{m[1].upper()}]" if m[1] else m[0],
        pattern,
    )
    stem, dot, suffix = pattern.rpartition(".")
    any_suffix = (
        stem + dot + "".join(f"[{c.lower()}{c.upper()}]" for c in suffix) if dot and suffix.isalpha() else pattern
    )
    for attempt in (any_suffix, any_case):
        paths = (folder / name for name in glob.glob(attempt, root_dir=folder, recursive=True))
        if files := [path for path in paths if path.is_file() and not path.name.lower().endswith(_NOT_IMAGES)]:
            return sorted(files, key=natural_key)
    raise InputError(f"no file matches {pattern!r} in {folder}; paths are relative to the experiment file")


def is_image(path: Path) -> bool:
    """Whether a file is of a kind that `read_image` knows."""
    with suppress(OSError), path.open("rb") as file:
        return path.suffix.lower() in (".im7", ".cine", ".png", ".bmp") or file.read(4) in _TIFF_MARKS
    return False


def _extra(module: str, extra: str, path: Path) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f'{path}: needs {module}; in the torchpiv checkout, run pip install ".[{extra}]"') from error


def _check_size(path: Path, rows: int, columns: int) -> None:
    if rows * columns > MAX_PIXELS:
        raise InputError(f"{path}: {rows} x {columns} pixels is over the limit of {MAX_PIXELS:,}; crop the recording")


@contextmanager
def _opened(path: Path) -> Iterator[tuple[int, Any]]:
    """A file's number of pages, and a function from a page's number to its pixels."""
    try:
        with path.open("rb") as file:
            mark = file.read(4)
        if mark in _TIFF_MARKS:
            import tifffile

            with tifffile.TiffFile(path) as tiff:

                def page(index: int) -> np.ndarray:
                    entry: Any = tiff.pages[index]
                    _check_size(path, entry.imagelength, entry.imagewidth)
                    pixels = entry.asarray()
                    return np.moveaxis(pixels, 0, -1) if entry.axes == "SYX" else pixels

                yield len(tiff.pages), page
        elif mark[:2] == b"CI":
            with _extra("pims", "cine", path).Cine(str(path)) as film:
                _check_size(path, *film.frame_shape[:2])
                yield len(film), lambda index: np.asarray(film[index])
        elif path.suffix.lower() == ".im7":
            buffer = _extra("lvpyio", "davis", path).read_buffer(str(path))
            yield (
                len(buffer.frames),
                lambda index: buffer.as_masked_array(index).astype(np.float32).filled(np.nan),
            )
        else:
            from PIL import Image

            with Image.open(path) as image:
                _check_size(path, image.height, image.width)
                yield 1, lambda _: np.asarray(image.convert("RGB") if image.mode in ("P", "LA") else image)
    except InputError:
        raise
    except Exception as error:  # each decoder has errors of its own
        raise InputError(f"{path}: cannot be read as an image ({error}); it may be cut short or damaged") from error


def count_pages(path: Path) -> int:
    """How many images a file holds."""
    with _opened(path) as (count, _):
        return count


def read_image(path: Path | str, page: int = 0) -> Tensor:
    """One image of a file as (rows, columns) float32 counts. Colours are averaged; masked pixels are NaN."""
    with _opened(Path(path)) as (count, pixels_of):
        if not 0 <= page < count:
            raise InputError(f"{path}: has {count} pages, so there is no page {page}; it may be cut short")
        pixels = pixels_of(page).astype(np.float32)
    return torch.from_numpy(pixels[..., : 3 if pixels.shape[2] > 2 else 1].mean(2) if pixels.ndim == 3 else pixels)
