"""Image files of any format, each with one or more pages."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpiv.errors import InputError
from torchpiv.io.images import davis, phantom, photron, stills, video
from torchpiv.io.images.film import ImageFile

_Reader = Callable[[Path], AbstractContextManager[ImageFile]]
_BY_MARK: dict[bytes, _Reader] = {
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), stills.open_tiff),
    **dict.fromkeys((b"\x89PNG", b"\xff\xd8\xff"), stills.open_picture),
    b"CI\x2c\0": phantom.open_cine,
}
_BY_SUFFIX: dict[str, _Reader] = {
    **dict.fromkeys((".tif", ".tiff"), stills.open_picture),  # if their mark is missing
    **dict.fromkeys((".png", ".bmp", ".jpg", ".jpeg", ".jp2", ".pgm", ".ppm"), stills.open_picture),
    **dict.fromkeys((".avi", ".mp4", ".m4v", ".mov", ".mkv", ".webm"), video.open_video),
    **dict.fromkeys((".im7", ".imx"), davis.open_buffer),
    ".set": davis.open_set,
    ".cine": phantom.open_cine,
    ".mraw": photron.open_mraw,
}


def _marked(path: Path) -> _Reader | None:
    with path.open("rb") as file:
        start = file.read(4)
    return next((reader for mark, reader in _BY_MARK.items() if start.startswith(mark)), None)


def is_image(path: Path) -> bool:
    """Whether a file is of a kind that `read_image` knows. Phantom's `.chd` is a film's header alone."""
    suffix = path.suffix.lower()
    with suppress(OSError):
        return suffix in _BY_SUFFIX or (suffix != ".chd" and _marked(path) is not None)
    return False


@contextmanager
def opened(path: Path) -> Iterator[ImageFile]:
    """The file's images. Any failure within the block is put down to the file."""
    suffix = path.suffix.lower()
    try:
        if suffix in (".mraw", *photron.HEADERS):  # bare pixels may look like any mark
            reader: _Reader = photron.open_mraw
        else:
            reader = _marked(path) or _BY_SUFFIX.get(suffix, stills.open_picture)
        with reader(path) as film:
            yield film
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path and its permissions") from error
    except Exception as error:  # each decoder has errors of its own
        known = "cut short or damaged" if is_image(path) else "damaged, or of a format that is not supported"
        raise InputError(f"{path}: cannot be read as an image ({error}); it may be {known}") from error


def count_pages(path: Path) -> int:
    """How many images a file holds."""
    with opened(path) as film:
        return film.pages


def read_image(path: Path | str, page: int = 0, turned: bool = True) -> Tensor:
    """One image of a file as (rows, columns) float32 counts. Colours are averaged; masked pixels are NaN.

    It is flipped and rotated as a film's header asks, unless `turned` is false.
    """
    with opened(Path(path)) as film:
        if not 0 <= page < film.pages:
            raise InputError(f"{path}: has {film.pages} pages, so there is no page {page}; it may be cut short")
        pixels = film.pixels(page).astype(np.float32)
        pixels = pixels[..., : 3 if pixels.shape[2] > 2 else 1].mean(2) if pixels.ndim == 3 else pixels
        return torch.from_numpy(film.turn(pixels).copy() if turned and any(film.turn) else np.ascontiguousarray(pixels))
