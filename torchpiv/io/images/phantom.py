"""Phantom's `.cine` films."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchpiv.errors import InputError
from torchpiv.io.images.film import ImageFile, Turn, check_size, unpacked

_JPEG, _MOSAIC = 1, 2  # the file's kinds of compression
_PACKED_BITS = {256: 10, 1024: 12}  # by the bitmap's
_LENGTH, _FLIPS, _ROTATION = 142, 756, 884  # places in the camera's setup
_STAMPS = 1002  # the tag of the block that holds them


def _linear(codes: np.ndarray) -> np.ndarray:
    """12-bit counts from 10-bit codes on the Rec. 709 curve, on which black is 64 and white 1014."""
    signal = (np.arange(1024) - 64) / 950
    light = np.where(signal < 0.081, signal / 4.5, ((signal + 0.099) / 1.099) ** (1 / 0.45))
    return (64 + 4000 * light).clip(0, 4095).astype(np.float32)[codes]


def _grey(mosaic: np.ndarray) -> np.ndarray:
    """(R + 2 G + B) / 4 at each pixel of a Bayer mosaic, whichever colour it starts with."""
    padded = np.pad(mosaic.astype(np.float32), 1, mode="reflect")
    rows = padded[:-2] + 2 * padded[1:-1] + padded[2:]
    return (rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:]) / 16


@contextmanager
def open_cine(path: Path) -> Iterator[ImageFile]:
    """A grey, colour or raw film, packed or not."""
    size = path.stat().st_size
    with path.open("rb") as file:

        def read(place: int, length: int) -> bytes:
            if not 0 <= place <= size - length:
                raise ValueError(f"it has {size:,} bytes, and needs {place + length:,}")
            file.seek(place)
            return file.read(length)

        def fields(place: int, layout: str) -> tuple[Any, ...]:
            return struct.unpack("<" + layout, read(place, struct.calcsize("<" + layout)))

        compression, count, bitmap, setup, offsets, trigger = fields(4, "H14x4IQ")
        columns, rows, depth, packing = fields(bitmap + 4, "2i2xHI")
        check_size(path, rows, columns, count)
        if compression == _JPEG:
            raise InputError(f"{path}: is compressed by a method that is not published; save it as a raw cine")
        if depth not in (8, 16, 24, 48) or packing not in (0, *_PACKED_BITS):
            raise ValueError(f"its header gives {depth} bits a pixel, and packing {packing}")
        channels = 3 if depth > 16 else 1
        bits, (length,) = _PACKED_BITS.get(packing, depth // channels), fields(setup + _LENGTH, "H")
        (rotation,) = fields(setup + _ROTATION, "i") if length > _ROTATION else (0,)
        left_right, up_down = map(bool, fields(setup + _FLIPS, "2i"))

        def pixels(index: int) -> np.ndarray:
            (start,) = fields(offsets + 8 * index, "q")
            start += fields(start, "I")[0]  # an annotation, which ends with the image's size
            width = columns * channels
            stride = width + (-width % (32 // bits) if not packing else 0)  # a bitmap's rows fill whole words
            stride = stride if fields(start - 4, "I")[0] * 8 >= rows * stride * bits else width
            values = unpacked(read(start, -(-rows * stride * bits // 8)), bits)[: rows * stride].reshape(rows, stride)
            values = values[:: 1 if packing else -1, :width]  # and run upwards, unless they are packed
            values = _linear(values) if bits == 10 else values
            return _grey(values) if compression == _MOSAIC else values.reshape(rows, columns, -1)

        def times() -> list[float]:
            place = setup + length
            while place + 8 <= offsets and (block := fields(place, "IH"))[0] >= 8:
                if block[1] == _STAMPS and block[0] >= 8 + 8 * count:
                    # Seconds in 32.32 bits, of which the lowest two are signals.
                    return [((stamp & ~3) - trigger) / 2**32 for stamp in fields(place + 8, f"{count}Q")]
                place += block[0]
            return []

        yield ImageFile(count, pixels, times, True, turn=Turn(left_right, up_down, rotation // 90 % 4))
