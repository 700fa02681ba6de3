"""Image files."""

import glob
import re
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpiv.errors import InputError

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def natural_key(path: Path) -> list[int | str]:
    """A sort key under which frame 9 comes before frame 10."""
    return [int(part) if i % 2 else part.casefold() for i, part in enumerate(re.split(r"(\d+)", str(path)))]


def find_images(folder: Path, pattern: str) -> list[Path]:
    """The files that match `pattern`, relative to `folder`, in natural order."""
    literal = folder / pattern
    names = [str(literal)] if literal.is_file() else glob.glob(pattern, root_dir=folder, recursive=True)
    files = sorted(
        (path for name in names if (path := literal if name == str(literal) else folder / name).is_file()),
        key=natural_key,
    )
    if not files:
        raise InputError(
            f"no file matches {pattern!r} in {folder}; paths are relative to the experiment file"
        )
    return files


def _decode(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        mark = file.read(4)
    if mark in _TIFF_MARKS:
        import tifffile

        return tifffile.imread(path, key=0)
    from PIL import Image

    with Image.open(path) as image:
        return np.asarray(image.convert("RGB") if image.mode in ("P", "RGBA", "LA") else image)


def read_image(path: Path | str) -> Tensor:
    """A TIFF or PNG image as (rows, columns) float32 counts. Colours are averaged."""
    try:
        pixels = _decode(Path(path)).astype(np.float32)
    except Exception as error:  # each decoder has errors of its own
        raise InputError(
            f"{path}: cannot be read as an image ({error}); it may be cut short or damaged"
        ) from error
    return torch.from_numpy(pixels[..., :3].mean(2) if pixels.ndim == 3 else pixels)
