"""The typical peak intensity and width of the particle images in one image."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpiv.imaging.peaks import find_peaks
from torchpiv.imaging.smooth_background import local_noise
from torchpiv.imaging.tiles import TILE, look_up, reduced, tile_means
from torchpiv.neighbors.cells import stable_order

WIDTH_RANGE = (0.35, 6.0)  # pixels
_WIDTH_STEPS = 1 + round(1000 * (WIDTH_RANGE[1] - WIDTH_RANGE[0]))  # a width is resolved to a thousandth of a pixel


@dataclass(frozen=True)
class TypicalPeak:
    """The median height of an image's clear peaks, each weighted by its height.

    A peak's energy is its height times the mean of the pixels around it. Peaks far below those that hold the image's
    energy are left out first: however many they are, they are noise, dust or the wings of the others.

    Attributes:
        thresholds: Standard deviations of noise above which a peak is clear. The first that leaves any is used.
        floor: The least clear peak, as a share of the image's maximum, which matters where there is no noise.
        least_mean: The mean around a peak counts as at least this share of the height, as noise can make it negative.
        faint: The share of the median energy below which a peak is left out.
        energy_power: That median weighs each energy by this power of itself. At 1, laboratory dust outweighs particles.
        glints: At most so many of the largest energies, and a quarter of all, weigh only as much as the next.
        brightest_share: The same for this share of the heights.
    """

    thresholds: tuple[float, ...] = (6.0, 4.5)
    floor: float = 1e-5
    least_mean: float = 0.01
    faint: float = 0.04
    energy_power: float = 1.5
    glints: int = 8
    brightest_share: float = 0.1

    def __call__(self, image: Tensor, noise: float) -> float | None:
        """In the counts of the finite `image` (rows, columns), which has no background; None if no peak is clear."""
        tile_noise = local_noise(image)
        for deviations in self.thresholds:
            threshold = max(deviations * noise, self.floor * float(image.max()), 1e-30)
            pixels, heights = find_peaks(image[None], image.new_tensor([threshold]))[0]
            clear = (heights > deviations * look_up(tile_noise, image.shape, pixels)).nonzero()[:, 0]
            if len(clear):
                heights = heights[clear]
                around = look_up(tile_means(image, TILE // 2), image.shape, pixels[clear])
                energies = heights * around.clamp_min(self.least_mean * heights)
                median = _weighted_median(energies, min(self.glints, len(clear) // 4), self.energy_power)
                heights = heights[energies >= self.faint * median]
                return float(_weighted_median(heights, math.ceil(self.brightest_share * (len(heights) - 1))))
        return None


@dataclass(frozen=True)
class ParticleImageWidth:
    """The standard deviation of the particle images along one axis, from the image's variogram.

    Scattered Gaussians give the variogram the form `1 - q^(d^2)` at the distance of d lags, with
    `q = exp(-lag^2 / (4 width^2))`, however much they overlap. Its ratio at two lags and one is `1 + q + q^2 + q^3`.

    Attributes:
        weight_quantile: No tile weighs more than this quantile of the tiles, so that glare does not set the width.
        widest: In lags. A larger width is measured again at twice the lag, which noise and saturation disturb less.
    """

    weight_quantile: float = 0.75
    widest: float = 1.2

    def __call__(self, image: Tensor, noise: float, scale: float, axis: int) -> float:
        """In pixels, for particles about `scale` high in the finite `image` (rows, columns) without background."""
        widths = torch.linspace(*WIDTH_RANGE, _WIDTH_STEPS, device=image.device)
        lag = 1
        while True:
            start, *shifted = (image.narrow(axis, i * lag, image.shape[axis] - 2 * lag) for i in range(3))
            one_lag, two_lags = (tile_means((end - start).square_(), TILE).flatten() - 2 * noise**2 for end in shifted)
            seeded = (two_lags > 2 * noise**2) & (reduced(shifted[0], TILE, torch.amax).flatten() > 0.5 * scale)
            if not seeded.any():
                seeded = two_lags >= two_lags.max()
            weights = (two_lags[seeded].quantile(self.weight_quantile) / two_lags[seeded]).clamp_max(1)
            ratio = (weights * two_lags[seeded]).sum() / (weights * one_lag[seeded]).sum()
            q = torch.exp(-((lag / widths / 2) ** 2))
            width = float(widths[(1 + q + q**2 + q**3 - ratio).abs().argmin()])
            if width < self.widest * lag or 8 * lag > image.shape[axis]:  # or twice the lag leaves too few pixels
                return width
            lag *= 2


typical_peak = TypicalPeak()
particle_image_width = ParticleImageWidth()


def _weighted_median(values: Tensor, exempt: int, power: float = 1.0) -> Tensor:
    """Of `values` (P,), each weighted by a `power` of itself. The `exempt` largest weigh as much as the next."""
    values = values.index_select(0, stable_order(values)) if values.dtype == torch.float32 else values.sort().values
    total = values.clamp_max(values[-1 - exempt]).double().pow(power).cumsum(0)
    return values[torch.searchsorted(total, total[-1] / 2)]
