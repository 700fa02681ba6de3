"""A mark's centre to a small fraction of a pixel. Discs, crosses and corners all look the same turned about it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from torchpiv.plates.planes import scales
from torchpiv.plates.spots import sample

_STEPS = 16  # samples along a window's radius, at most; the image is smoothed to their spacing
_PLAIN, _ROBUST = 3, 6  # iterations
_GAIN_SLOPE = 0.005  # the expected change of the light a pixel; on a small dot it cannot be told from a shift
_OVERSAMPLED = 12.0  # samples that share their noise
_TEXTURE = 0.02  # of the contrast: differences that never count as dirt
_RAYS = 2 * np.pi * np.arange(24) / 24
_ALONG = 24  # samples on each ray of an outline
_BATCH = 512  # marks


class Centres(NamedTuple):
    """For N marks.

    Attributes:
        pixels: (N, 2).
        looks: (N, S) the symmetric part of each window, less its mean; NaN beyond the image.
        asymmetry: (N,) the size of the rest, relative to that, less what a slope of the ground or the light explains.
        lopsidedness: (N,) the same with nothing taken off.
    """

    pixels: np.ndarray
    looks: np.ndarray
    asymmetry: np.ndarray
    lopsidedness: np.ndarray


class Smoothed:
    """An image, prepared for windows of about `radius` pixels."""

    def __init__(self, image: np.ndarray, radius: float) -> None:
        self.width = max(0.9, radius / _STEPS)
        self.values = ndimage.gaussian_filter(image, self.width, mode="nearest")
        self.slopes = np.gradient(self.values)[::-1]
        steps = int(np.clip(np.ceil(radius / max(self.width, 1.0)), 4, _STEPS))
        x, y = np.meshgrid(np.arange(-steps, steps) + 0.5, np.arange(steps) + 0.5)
        self.half_disc = np.stack([x, y], 2)[np.hypot(x, y) < steps] / steps

    def inside(self, pixels: np.ndarray) -> np.ndarray:
        """Which of `pixels` (..., 2) are clear of the border, where smoothing invents values."""
        margin = 2 * self.width
        return ((pixels >= margin) & (pixels <= np.array(self.values.shape[::-1]) - 1 - margin)).all(-1)

    def centres(self, guesses: np.ndarray, windows: np.ndarray) -> Centres:
        """The centres of symmetry near `guesses` (N, 2). `windows` (N, 2, 2) map the unit disc to what is compared."""
        starts = range(0, max(len(guesses), 1), _BATCH)
        parts = [self._centres(guesses[k : k + _BATCH], windows[k : k + _BATCH]) for k in starts]
        return Centres(*map(np.concatenate, zip(*parts, strict=True)))

    def _centres(self, pixels: np.ndarray, windows: np.ndarray) -> Centres:
        """Gauss-Newton on the differences of opposite points, with slopes of the ground and of the light."""
        offsets = self.half_disc @ windows.swapaxes(1, 2)
        longest = scales(windows)[:, None] / 4
        lighting = np.zeros((len(pixels), 4, 1))
        for iteration in range(_PLAIN + _ROBUST):
            places = pixels[:, None] + np.stack([offsets, -offsets])
            seen = self.inside(places).all(0)
            count = seen.sum(1, keepdims=True) + 1e-9
            one, other = sample(self.values, places, 3).astype(float)
            if iteration <= _PLAIN:  # by then they hardly change
                slopes = np.stack([np.subtract(*sample(slope, places)) for slope in self.slopes], 2)
            even = (one + other - ((one + other) * seen).sum(1, keepdims=True) / count) * seen
            contrast = np.sqrt(np.square(even).sum(1, keepdims=True) / count) + 1e-9
            design = np.concatenate([-slopes, offsets, offsets * even[..., None]], 2)
            odd = (one - other - (design[..., 2:] @ lighting)[..., 0]) * seen
            telling = np.square(slopes).sum(2) * seen + 1e-12
            usual = (np.abs(odd) * telling).sum(1, keepdims=True) / telling.sum(1, keepdims=True)
            limit = 2.5 * np.maximum(usual, _TEXTURE * contrast)
            weights = seen / (1 + np.square(odd / limit) * (iteration >= _PLAIN)) ** 2
            weighted = (design * weights[..., None]).swapaxes(1, 2)
            normal = weighted @ design + 1e-9 * np.eye(6)
            variance = (weights * odd**2).sum(1) / count[:, 0] + 1e-6 * contrast[:, 0] ** 2
            normal[:, [4, 5], [4, 5]] += (_OVERSAMPLED * variance / _GAIN_SLOPE**2)[:, None]
            solution = np.linalg.pinv(normal, 1e-14, True) @ (weighted @ (one - other)[..., None])
            pixels, lighting = pixels + np.clip(solution[:, :2, 0], -longest, longest), solution[:, 2:]
        rests = np.sqrt(np.square([odd, (one - other) * seen]).sum(2) / count[:, 0]) / contrast[:, 0]
        return Centres(pixels, np.where(seen, even, np.nan), *rests)

    def outlines(self, pixels: np.ndarray, reaches: np.ndarray) -> np.ndarray:
        """The Fourier series (N, 5) of each dot's radius, in units of `reaches` (N, 2, 2), which must hold it.

        Term 0 is the mean radius. An ellipse shows in term 2, a triangle in 3 and a square in 4.
        """
        along = (np.arange(_ALONG) + 0.5) / _ALONG
        rays = np.stack([np.cos(_RAYS), np.sin(_RAYS)], 1) @ reaches.swapaxes(1, 2)
        values = sample(self.values, pixels[:, None, None] + rays[:, :, None] * along[:, None])
        values = values - values[..., : _ALONG // 6].mean((1, 2), keepdims=True)
        profile = np.median(values, 1)
        ground = np.take_along_axis(profile, np.abs(profile).argmax(1)[:, None], 1)[..., None]
        # Each ray counts its samples up to the half-way level, the last one in part.
        within = np.minimum.accumulate(np.clip(2.5 - 4 * values / np.where(ground == 0, 1, ground), 0, 1), axis=2)
        return within.mean(2) @ np.exp(1j * _RAYS[:, None] * np.arange(5)) / len(_RAYS) * [1, 2, 2, 2, 2]


def likeness(looks: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """The correlation (N,) of `looks` (N, S) with the `usual` one (S,), over what is in the image."""
    seen = np.isfinite(looks)
    usual = (usual - (usual * seen).sum(1, keepdims=True) / (seen.sum(1, keepdims=True) + 1e-9)) * seen
    looks = np.nan_to_num(looks)
    return (looks * usual).sum(1) / (np.linalg.norm(looks, axis=1) * np.linalg.norm(usual, axis=1) + 1e-12)


def usual_look(looks: np.ndarray) -> np.ndarray:
    """The mean (S,) of `looks` (N, S), whatever their contrast."""
    looks = np.nan_to_num(looks)
    return (looks / (np.linalg.norm(looks, axis=1, keepdims=True) + 1e-12)).mean(0)
