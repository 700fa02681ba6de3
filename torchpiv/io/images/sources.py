"""Where one camera's images are."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchpiv.errors import InputError
from torchpiv.io.images.files import count_pages, find_images, natural_key, read_image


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


def list_files(folder: Path, patterns: list[str], first: str | None = None, last: str | None = None) -> list[Path]:
    """One camera's files in time order: one from each of `patterns` in turn, from `first` to `last`.

    Those two are names of files, and both are included.
    """
    matches = [find_images(folder, pattern) for pattern in patterns]
    if len({len(files) for files in matches}) > 1:
        counts = {len(files): pattern for pattern, files in zip(patterns, matches, strict=True)}
        listed = ", ".join(f"{pattern!r} has {count}" for count, pattern in counts.items())
        raise InputError(f"the patterns in a list of images take turns, so they need equally many files ({listed})")
    files = [file for turn in zip(*matches, strict=True) for file in turn]

    def position(key: str, name: str) -> int:
        wanted = natural_key(Path(name))
        for index, file in enumerate(files):
            if natural_key(Path(*file.parts[-len(Path(name).parts) :])) == wanted:
                return index
        raise InputError(f"{key} = {name!r} is not among the images, which run from {files[0]} to {files[-1]}")

    files = files[position("first", first) if first else 0 : position("last", last) + 1 if last else None]
    if not files:
        raise InputError(f"first = {first!r} comes after last = {last!r}; swap them")
    return files


def list_pages(files: list[Path], pages: slice) -> list[tuple[Path, int]]:
    """(file, page) of every frame. If the first files have one page each, the others are not opened."""
    counts = []
    for path in files[:3]:  # a damaged file is reported when its frame is due
        with suppress(InputError):
            counts.append(count_pages(path))
    single = max(counts, default=1) <= 1
    frames = [(path, page) for path in files for page in range(1 if single else count_pages(path))[pages]]
    if not frames:
        raise InputError(f"`pages` picks none of the {count_pages(files[0])} pages of {files[0]}; they count from 0")
    return frames


@dataclass(frozen=True, eq=False)
class Source:
    """One camera's sequence.

    Attributes:
        frames: (file, page) of each image, in time order.
        crop: Left, top, width and height of this view on the sensor, or None for all of it.
        mask: An image whose black pixels are ignored, as large as the view or as the sensor.
    """

    frames: list[tuple[Path, int]]
    crop: tuple[int, ...] | None = None
    mask: Path | None = None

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

    def shape(self) -> tuple[int, ...]:
        """Rows and columns of the view, from the first of the first three images that can be read."""
        for frame in range(min(len(self.frames), 3) - 1):  # a damaged file is reported when its frame is due
            with suppress(InputError):
                return tuple(self.read(frame).shape)
        return tuple(self.read(min(len(self.frames), 3) - 1).shape)

    def read(self, frame: int) -> Tensor:
        """The image at position `frame`, in counts; NaN where it is masked."""
        path, page = self.frames[frame]
        whole = read_image(path, page)
        image = self._cropped(whole, path)
        if self.mask is None:
            return image
        mask = read_image(self.mask)
        mask = self._cropped(mask, self.mask) if mask.shape == whole.shape else mask
        if mask.shape != image.shape:
            raise InputError(
                f"{self.mask}: has {tuple(mask.shape)} rows and columns, but {path} has {tuple(image.shape)}"
            )
        if not mask.any():
            raise InputError(f"{self.mask}: is all black, which hides everything; paint what counts white")
        return image.masked_fill(mask == 0, torch.nan)
