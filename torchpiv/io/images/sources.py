"""Where one camera's images are."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchpiv.errors import InputError
from torchpiv.io.images.files import read_image


def parse_slice(text: str) -> slice:
    """The slice that `A:B` or `A:B:STEP` means in Python."""
    try:
        parts = [int(part) if part.strip() else None for part in text.split(":")]
    except ValueError:
        parts = []
    if len(parts) not in (2, 3) or (len(parts) == 3 and parts[2] is not None and parts[2] < 1):
        raise InputError(
            f"{text!r} is not a slice; write A:B or A:B:STEP with STEP above 0, such as 0:2 for the first two"
        )
    return slice(*parts)


@dataclass(frozen=True, eq=False)
class Source:
    """One camera's sequence.

    Attributes:
        frames: (file, page) of each image, in time order.
        crop: Left, top, width and height of this view on the sensor, or None for all of it.
        mask: An image whose black pixels are ignored, as large as the view or as the sensor.
        stacked: Whether each image holds a double frame. Even positions are then its upper half, odd ones its lower.
        turned: Whether images are flipped and rotated as their header asks; None until that has been checked.
    """

    frames: list[tuple[Path, int]]
    crop: tuple[int, ...] | None = None
    mask: Path | None = None
    stacked: bool = False
    turned: bool | None = None

    def _cropped(self, image: Tensor, path: Path) -> Tensor:
        if self.crop is None:
            return image
        left, top, width, height = self.crop
        if left + width > image.shape[1] or top + height > image.shape[0]:
            raise InputError(
                f"{path}: crop {list(self.crop)} reaches beyond its {image.shape[1]} columns and "
                f"{image.shape[0]} rows; give [left, top, width, height]"
            )
        return image[top : top + height, left : left + width].contiguous()

    def _half(self, image: Tensor, path: Path, frame: int) -> Tensor:
        if self.stacked and len(image) % 2:
            raise InputError(f"{path}: its {len(image)} rows cannot be two frames of one size; check `stacked`")
        return image.chunk(2)[frame % 2] if self.stacked else image

    def shape(self) -> tuple[int, ...]:
        """Rows and columns of the view, from the first of the first three images that can be read."""
        for frame in range(min(len(self.frames), 3) - 1):  # a damaged file is reported when its frame is due
            with suppress(InputError):
                return tuple(self.read(frame).shape)
        return tuple(self.read(min(len(self.frames), 3) - 1).shape)

    def read(self, frame: int) -> Tensor:
        """The image at position `frame`, in counts; NaN where it is masked."""
        path, page = self.frames[frame]
        stored = read_image(path, page, self.turned is not False)
        whole = self._half(stored, path, frame)
        image = self._cropped(whole, path)
        if self.mask is None:
            return image
        mask = read_image(self.mask)
        mask = self._half(mask, self.mask, frame) if mask.shape == stored.shape else mask
        mask = self._cropped(mask, self.mask) if mask.shape == whole.shape else mask
        if mask.shape != image.shape:
            raise InputError(
                f"{self.mask}: has {tuple(mask.shape)} rows and columns, but {path} has {tuple(image.shape)}"
            )
        if not mask.any():
            raise InputError(f"{self.mask}: is all black, which hides everything; paint what counts white")
        return image.masked_fill(mask == 0, torch.nan)
