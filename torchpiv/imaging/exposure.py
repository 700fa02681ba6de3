"""One instant's images, made ready for reconstruction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchpiv.core.checks import as_float
from torchpiv.errors import InputError, require_positive
from torchpiv.imaging.background import brightness, smooth_background
from torchpiv.imaging.peaks import find_peaks
from torchpiv.imaging.tiles import tile_means

MIN_SIDE = 16  # pixels
WIDTH_RANGE = (0.35, 6.0)  # pixels


@dataclass(frozen=True)
class ImageSettings:
    """What is otherwise estimated from the images.

    Attributes:
        blob_width: A particle image's standard deviation, in pixels.
        intensity_scale: The peak of a typical particle above the background, in counts.
        noise: The background's standard deviation, in counts.
        background: A constant background, in counts. It also turns off the search for a static one.
    """

    blob_width: float | None = None
    intensity_scale: float | None = None
    noise: float | None = None
    background: float | None = None

    def __post_init__(self) -> None:
        require_positive(blob_width=self.blob_width, intensity_scale=self.intensity_scale)
        for name, value in (("noise", self.noise), ("background", self.background)):
            if isinstance(value, bool) or value != 0:
                require_positive(**{name: value})
        if self.blob_width and not WIDTH_RANGE[0] <= self.blob_width <= WIDTH_RANGE[1]:
            raise InputError(f"blob_width must be within {WIDTH_RANGE} pixels, not {self.blob_width}")


@dataclass(frozen=True, eq=False)
class Exposure:
    """K images without their background, scaled so that a typical particle peaks at 1 in each.

    Attributes:
        images: (K, rows, columns) float32; NaN where a pixel does not count or an image is smaller.
        noise: (K,) standard deviations on that scale.
        widths: (K, 2) a particle image's standard deviation along columns and rows, in pixels.
        scales: (K,) the counts that were scaled to 1.
        backgrounds: (K,) the mean counts that were subtracted.
        saturated: (S,) the flat indices into `images` of pixels that the sensor clipped.
        settings: What was given rather than estimated.
    """

    images: Tensor
    noise: Tensor
    widths: Tensor
    scales: Tensor
    backgrounds: Tensor
    saturated: Tensor
    settings: ImageSettings

    @cached_property
    def pixels(self) -> Tensor:
        """(K,) how many pixels count."""
        return torch.stack([image.numel() - image.isnan().count_nonzero() for image in self.images])

    @cached_property
    def crowded(self) -> bool:
        """Whether the images are full of particles of about one brightness."""
        some = self.images[:, ::4]
        lit = int((some > 1 / 3).sum())
        return lit > 0.02 * some.numel() and int((some > 4).sum()) < 0.005 * lit

    @property
    def scale(self) -> float:
        """The counts of intensity 1, as the geometric mean over cameras."""
        return float(self.scales.log().mean().exp())


def prepare(
    images: Sequence[Tensor],
    settings: ImageSettings | None = None,
    static: Sequence[Tensor | None] | None = None,
    names: Sequence[str] | None = None,
) -> Exposure:
    """Estimate background, noise, brightness and blob width of each camera's image (rows, columns).

    `static` holds each camera's unchanging background, if it has one. NaN pixels are ignored. `names`
    say in an error where the images came from.
    """
    settings = settings or ImageSettings()
    images = [as_float(image).float() for image in images]
    for k, image in enumerate(images, 1):
        if image.ndim != 2 or min(image.shape) < MIN_SIDE:
            raise InputError(
                f"camera {k}'s image must have shape (rows, columns), each at least {MIN_SIDE}, "
                f"not {tuple(image.shape)}"
            )
    rows, columns = (max(image.shape[axis] for image in images) for axis in (0, 1))
    stack = images[0].new_full((len(images), rows, columns), math.nan)
    figures, clipped = [], []
    for k, raw in enumerate(images):
        raw = raw.nan_to_num(math.nan, math.nan, math.nan)
        fixed = static[k] if static else None
        image = raw if fixed is None else raw - brightness(raw, fixed) * fixed
        background, noise = smooth_background(image)
        level = float(background.mean()) if settings.background is None else settings.background
        image = image - (background if settings.background is None else settings.background)
        noise = noise if settings.noise is None else settings.noise
        clean = image.nan_to_num()
        scale = _typical_peak(clean, noise)
        if scale is None:
            raise InputError(
                f"{names[k] + ': ' if names else ''}camera {k + 1}'s image shows no particles: nothing "
                "stands out from its background; "
                "check the file, or leave this camera or frame out"
            )
        scale = settings.intensity_scale or scale
        widths = [settings.blob_width or _blob_width(clean, noise, axis) for axis in (1, 0)]
        stack[k, : image.shape[0], : image.shape[1]] = image / scale
        row, column = _saturated(raw).T
        clipped.append((k * rows + row) * columns + column)
        figures.append([noise / scale, *widths, scale, level if fixed is None else float((raw - image).nanmean())])
    table = stack.new_tensor(figures)
    return Exposure(stack, table[:, 0], table[:, 1:3], table[:, 3], table[:, 4], torch.cat(clipped), settings)


def _saturated(image: Tensor) -> Tensor:
    """(row, column) of the pixels at the image's maximum, if more share it than chance would have."""
    top = image.nan_to_num().amax()
    if (image == top).count_nonzero() <= 3:
        return image.new_zeros((0, 2), dtype=torch.long)
    found = (image == top).nonzero()
    return found if len(found) > (image >= 0.98 * top).count_nonzero() / 2 else found[:0]


def _typical_peak(image: Tensor, noise: float) -> float | None:
    """The median height of the clear peaks, each weighted by its height so that specks count little."""
    for sigmas in (6, 4.5):
        threshold = max(sigmas * noise, 1e-3 * float(image.max()), 1e-30)
        heights = find_peaks(image[None], image.new_tensor([threshold]))[0].heights.sort().values
        if len(heights):
            weights = heights.clamp_max(heights[int(0.9 * (len(heights) - 1))]).cumsum(0)
            return float(heights[torch.searchsorted(weights, weights[-1] / 2)])
    return None


def _blob_width(image: Tensor, noise: float, axis: int) -> float:
    """The blobs' standard deviation along `axis`, from the image's variogram.

    Scattered Gaussian blobs give it the form `1 - q^(lag^2)` with `q = exp(-1 / (4 width^2))`, however
    much they overlap. Tiles are weighted about evenly, so that glare cannot outvote the particles.
    """
    start, *later = (image.narrow(axis, lag, image.shape[axis] - 2) for lag in range(3))
    one, two = (tile_means((end - start).square_(), 16).flatten() - 2 * noise**2 for end in later)
    lit = (two > 2 * noise**2) & (two > 1e-4 * two.max())
    if not lit.any():
        lit = two >= two.max()
    one, two = one[lit], two[lit]
    weights = (two.quantile(0.75) / two).clamp_max(1)
    ratio = (weights * two).sum() / (weights * one).sum()
    widths = torch.linspace(*WIDTH_RANGE, 5651, device=image.device)
    q = torch.exp(-0.25 / widths**2)
    return float(widths[(1 + q + q**2 + q**3 - ratio).abs().argmin()])
