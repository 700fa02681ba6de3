"""Image preprocessing: one frame's images without their background, on a common intensity scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.core.checks import as_float
from torchpiv.errors import InputError, require_positive
from torchpiv.imaging.appearance import WIDTH_RANGE, particle_image_width, typical_peak
from torchpiv.imaging.background import brightness, smooth_background
from torchpiv.imaging.clipping import clipped_amplitude
from torchpiv.imaging.hot_pixels import filled, hot_pixels
from torchpiv.imaging.polarity import is_dark
from torchpiv.imaging.rendering import sharpened
from torchpiv.imaging.tiles import STRIDE, TILE, spread, tile_means

MIN_SIDE = 16  # pixels
_OVERLAPPING = 0.04  # a source density at which particle images often overlap
_NEAR_TOP = 0.02  # of an image's maximum: it is saturated if most pixels this close to that value have exactly it


@dataclass(frozen=True)
class ImageSettings:
    """What is otherwise estimated from the images.

    Attributes:
        blob_width: A particle image's standard deviation, in pixels.
        intensity_scale: The peak of a typical particle above the background, in counts.
        noise: The background's standard deviation, in counts.
        background: A constant background, in counts. It also turns off the search for a static one.
        dark: Whether the particles are darker than their background, as in shadow images.
    """

    blob_width: float | None = None
    intensity_scale: float | None = None
    noise: float | None = None
    background: float | None = None
    dark: bool | None = None

    def __post_init__(self) -> None:
        require_positive(blob_width=self.blob_width, intensity_scale=self.intensity_scale)
        for name, value in (("noise", self.noise), ("background", self.background)):
            if isinstance(value, bool) or value != 0:
                require_positive(**{name: value})
        if self.dark is not None and not isinstance(self.dark, bool):
            raise InputError(f"dark must be true or false, not {self.dark!r}")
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
        dark: For each camera, whether its particles were dark, so that its image has been inverted.
        hot_pixels: For each camera, how many isolated bright pixels were filled in.
        recorded: Each camera's image as it came, in counts.
    """

    images: Tensor
    noise: Tensor
    widths: Tensor
    scales: Tensor
    backgrounds: Tensor
    saturated: Tensor
    settings: ImageSettings
    dark: tuple[bool, ...] = ()
    hot_pixels: tuple[int, ...] = ()
    recorded: tuple[Tensor, ...] = ()

    @cached_property
    def clipped(self) -> Tensor | None:
        """`saturated` as a mask of the shape of `images`; None if there are no such pixels."""
        if not len(self.saturated):
            return None
        return filled(torch.zeros_like(self.images, dtype=torch.bool), self.saturated, True)

    @cached_property
    def pixels(self) -> Tensor:
        """(K,) how many pixels count."""
        return torch.stack([image.numel() - image.isnan().count_nonzero() for image in self.images])

    @cached_property
    def coverage(self) -> float:
        """The share of all pixels that particle images cover."""
        return float(self._tile_coverage.mean())

    @cached_property
    def source_density(self) -> float:
        """The share of the pixels around a particle image that others cover. An unseeded margin does not change it."""
        covered = self._tile_coverage
        return float((covered[:, 1:] * covered[:, :-1]).sum() / covered.sum().clamp_min(1e-9))

    @property
    def overlap(self) -> float:
        """From 0 where particle images stand alone, to 1 where they often overlap."""
        return min(1.0, (self.source_density / _OVERLAPPING) ** 2)

    @property
    def crowded(self) -> bool:
        """Whether `overlap` is over a half."""
        return self.overlap > 0.5

    @cached_property
    def masked(self) -> Tensor | None:
        """Like `images`, True on and next to pixels that do not count, where no peak can be placed; None if all do."""
        if (self.pixels == self.images[0].numel()).all():
            return None
        return sharpened(self.images.isnan().float(), -0.25) > 0

    def correlation(self, residuals: Tensor) -> float:
        """The correlation between neighbouring pixels of `residuals` (K, rows, columns), where there are particles."""
        sample = residuals[:, ::STRIDE]
        weighted = sample * self._seeded
        return float((weighted[..., 1:] * sample[..., :-1]).sum() / (weighted * sample).sum().clamp_min(1e-30))

    @cached_property
    def _tile_coverage(self) -> Tensor:
        """(K, n, m) the share of the pixels above a third of a typical peak, in tiles of 32 rows by 16 columns."""
        return torch.stack([tile_means((image[::STRIDE, ::2] > 1 / 3).float(), TILE // 2) for image in self.images])

    @cached_property
    def _seeded(self) -> Tensor:
        """For every `STRIDE`-th row of `images`, a weight from 0 where there are no particles to 1."""
        weights = (self._tile_coverage / (self.source_density + 1e-9)).clamp_max(1)
        return torch.stack([spread(view, self.images[0, ::STRIDE].shape) for view in weights])

    @property
    def scale(self) -> float:
        """The counts of intensity 1, as the geometric mean over cameras."""
        return float(self.scales.log().mean().exp())


class Appearance(NamedTuple):
    """One camera's particle images in another frame: their peak in counts, widths in pixels, and polarity."""

    scale: float
    widths: Sequence[float]
    dark: bool


def prepare(
    images: Sequence[Tensor],
    settings: ImageSettings | None = None,
    static: Sequence[Tensor | None] | None = None,
    names: Sequence[str] | None = None,
    known: Sequence[Appearance] | None = None,
    dark: Sequence[bool] | None = None,
) -> Exposure:
    """Estimate background, noise, brightness and particle image width of each camera's image (rows, columns).

    `static` holds each camera's static background, if it has one. NaN pixels are ignored. `names`
    say in an error where the images came from. What is `known` from the frame before saves half of the work.
    `dark` says for each camera whether its particles are dark, if that was settled for the whole recording.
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
    views = []
    for k, image in enumerate(images):
        previous = known[k] if known else None
        inverted = dark[k] if dark else previous.dark if previous else settings.dark
        out = stack[k, : image.shape[0], : image.shape[1]]
        view = _prepare_view(image, out, settings, static[k] if static else None, previous, inverted)
        if view is None:
            raise InputError(
                f"{names[k] + ': ' if names else ''}camera {k + 1}'s image shows no particles: nothing "
                "stands out from its background; "
                "check the file, or leave this camera or frame out"
            )
        views.append(view)
    saturated = [(k * rows + view.saturated[:, 0]) * columns + view.saturated[:, 1] for k, view in enumerate(views)]
    return Exposure(
        images=stack,
        noise=stack.new_tensor([view.noise / view.scale for view in views]),
        widths=stack.new_tensor([view.widths for view in views]),
        scales=stack.new_tensor([view.scale for view in views]),
        backgrounds=stack.new_tensor([view.background for view in views]),
        saturated=torch.cat(saturated),
        settings=settings,
        dark=tuple(view.dark for view in views),
        hot_pixels=tuple(view.hot_pixels for view in views),
        recorded=tuple(images),
    )


class _ViewEstimates(NamedTuple):
    """One camera's part of an `Exposure`. Levels are in counts, and `saturated` is (S, 2) as (row, column)."""

    noise: float
    widths: Sequence[float]
    scale: float
    background: float
    saturated: Tensor
    dark: bool
    hot_pixels: int


def _prepare_view(
    raw: Tensor,
    out: Tensor,
    settings: ImageSettings,
    static: Tensor | None,
    previous: Appearance | None,
    dark: bool | None,
) -> _ViewEstimates | None:
    """Write `raw` (rows, columns) to `out` without its backgrounds and scaled; None if it shows no particles."""
    raw = raw.nan_to_num(math.nan, math.nan, math.nan)
    image = raw if static is None else raw - brightness(raw, static) * static
    dark = is_dark(image) if dark is None else dark
    sign = -1 if dark else 1
    if dark:
        raw = -raw
        image = -image
    amplitude = clipped_amplitude(raw)
    image, hot = hot_pixels.removed(image, amplitude, (previous.scale, min(previous.widths)) if previous else None)
    background, noise = smooth_background(image)
    level = sign * float(background.mean()) if settings.background is None else settings.background
    image = image - (background if settings.background is None else sign * settings.background)
    noise = noise if settings.noise is None else settings.noise
    finite = image.nan_to_num()
    scale = typical_peak(finite, max(noise, amplitude) if settings.noise is None else noise)
    if scale is None:
        return None
    estimated = (settings.blob_width or particle_image_width(finite, noise, scale, axis) for axis in (1, 0))
    widths = list(previous.widths if previous else estimated)
    scale = settings.intensity_scale or scale
    level = level if static is None else sign * float((raw - image).nanmean())
    if len(hot) or static is not None:  # neither hot pixels nor masked glare say where the sensor clips
        raw = filled(raw + 0 * image, hot, math.nan)
    out.copy_(image).div_(scale)
    return _ViewEstimates(noise, widths, scale, level, _saturated(raw), dark, len(hot))


def _saturated(image: Tensor) -> Tensor:
    """(row, column) of the pixels at the image's maximum, if so many share it that the sensor must clip there."""
    tops = image.nan_to_num(-math.inf).amax(1)
    top = tops.amax()
    near = top - _NEAR_TOP * top.abs()
    rows = (tops >= near).nonzero()[:, 0]  # comparing all pixels would take several times as long
    bright = image.index_select(0, rows)
    found = (bright == top).nonzero()
    found[:, 0] = rows[found[:, 0]]
    return found if len(found) > max(3, int((bright >= near).count_nonzero()) / 2) else found[:0]
