"""TIFF, with one page or many, and the formats that Pillow knows."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchpiv.io.images.film import ImageFile, check_size, once_for_each_file

_MIN_IS_WHITE, _PALETTE = 0, 3
_THUMBNAIL = 0.5  # a page with at most this share of the largest one's pixels is no frame


@once_for_each_file
def _full_pages(path: Path) -> list[int]:
    """The pages of a TIFF that are neither thumbnails nor masks."""
    from tifffile import TiffFile

    with TiffFile(path) as tiff:
        pages: Any = tiff.pages
        kinds = [(page.imagelength * page.imagewidth, page.is_reduced or page.is_mask) for page in pages]
    largest = max(size for size, _ in kinds)
    large = [index for index, (size, _) in enumerate(kinds) if size > _THUMBNAIL * largest]
    return [index for index in large if not kinds[index][1]] or large


def _run_on(tiff: Any) -> int:
    """How many images follow one another behind a single directory, as in ImageJ's large stacks."""
    if tiff.is_imagej:
        return int(tiff.imagej_metadata.get("images", 1))
    if tiff.is_stk or (tiff.is_shaped and "truncated" in tiff.pages[0].description):
        return tiff.series[0].size // tiff.pages[0].size
    return 1


def _as_light(tiff: Any, page: Any, pixels: np.ndarray) -> np.ndarray:
    """A page's samples such that brighter is larger. False colours are left as their indices."""
    if page.photometric == _PALETTE and (page.colormap == page.colormap[0]).all():
        return page.colormap[0][pixels.astype(int)] >> (8 * (page.bitspersample <= 8 and page.colormap.max() > 255))
    # tifffile saves an array of booleans that way, though its True means white.
    if page.photometric == _MIN_IS_WHITE and "PhotometricInterpretation" in page.tags:
        if pixels.dtype == bool:
            return pixels if tiff.is_shaped else ~pixels
        pixels = (2**page.bitspersample - 1) * (pixels.dtype.kind == "u") - pixels.astype(np.float64)
    return np.moveaxis(pixels, 0, -1) if page.axes == "SYX" else pixels


@contextmanager
def open_tiff(path: Path) -> Iterator[ImageFile]:
    """A TIFF under any name."""
    from tifffile import TiffFile

    with TiffFile(path) as opened:
        tiff: Any = opened
        first, pages = tiff.pages[0], _full_pages(path) if tiff.pages.is_multipage else [0]
        count = len(pages) if len(pages) > 1 else _run_on(tiff)
        check_size(path, first.imagelength, first.imagewidth, count)

        def pixels(index: int) -> np.ndarray:
            page = tiff.pages[pages[min(index, len(pages) - 1)]]
            check_size(path, page.imagelength, page.imagewidth)
            if page.samplesperpixel > 4 or page.imagedepth > 1:
                raise ValueError(f"its pages have the shape {page.shape}")
            if index < len(pages):
                return _as_light(tiff, page, page.asarray())
            tiff.filehandle.seek(page.dataoffsets[0] + index * page.nbytes)
            values = np.frombuffer(tiff.filehandle.read(page.nbytes), tiff.byteorder + page.dtype.char, page.size)
            return _as_light(tiff, page, values.reshape(page.shape))

        yield ImageFile(count, pixels)


@contextmanager
def open_picture(path: Path) -> Iterator[ImageFile]:
    """PNG, JPEG, BMP and the like."""
    from imagecodecs import png_decode
    from PIL import Image

    with Image.open(path) as image:
        check_size(path, image.height, image.width)

        def pixels(_: int) -> np.ndarray:
            if image.format == "PNG" and image.mode in ("RGB", "RGBA", "LA"):  # Pillow keeps only 8 of 16 bits
                return png_decode(path.read_bytes())
            return np.asarray(image.convert("RGB") if image.mode in ("P", "PA", "CMYK", "YCbCr") else image)

        yield ImageFile(1, pixels)
