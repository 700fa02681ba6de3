"""The slowly varying background of one image, and its noise."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchpiv.core.backend import fused
from torchpiv.imaging.tiles import TILE, cuts, reduced, spread, tile_means, tiles


@dataclass(frozen=True)
class SmoothBackground:
    """Estimates the background for tiles of `2 TILE` pixels, and interpolates between them.

    Pixels are sampled where their neighbours are darkest. That avoids particles even in a crowded image, and, as a
    pixel's own noise plays no part in choosing it, biases neither the background nor the noise. Correlated noise does
    bias both downwards, so in a sparse image they come from the mode of all pixels.

    Attributes:
        darkest_share: The share of each tile that is taken as background however dense the seeding.
        particle_level: The standard deviations of noise above which a pixel counts as covered by a particle.
        sparse_share: The share of the pixels that may be covered for the mode to be that of the background.
        dense_share: A region keeps the first estimate if more than this share of it is covered.
        region: Its side, in tiles.
        skew: If this many times more pixels lie above the mode than below, it is biased by the particles' wings.
        rounds: Of the trimmed mean that finds the mode.
    """

    darkest_share: float = 0.03
    particle_level: float = 10.0
    sparse_share: float = 0.05
    dense_share: float = 0.1
    region: int = 5
    skew: float = 1.5
    rounds: int = 4

    def __call__(self, image: Tensor) -> tuple[Tensor, float]:
        """The background of `image` (rows, columns), and its noise as a standard deviation, both in its counts."""
        background = torch.zeros_like(image)
        noise = 0.0
        for _ in range(2):  # the first pass takes out the slopes that would draw samples to a tile's edge
            means, variances = self.darkest(image - background, noise)
            background += spread(means, image.shape)
            if variances.nanmedian() == 0:  # either there is no noise, or most of the image is masked with a constant
                variances = variances[reduced(image, 2 * TILE, torch.amax) > reduced(image, 2 * TILE, torch.amin)]
            noise = float(variances.nanmedian().nan_to_num().clamp_min(0).sqrt())
        return self._at_mode(image, background, noise)

    def darkest(self, image: Tensor, slack: float) -> tuple[Tensor, Tensor]:
        """Mean and variance (n, m) of the pixels of each tile whose neighbours are darkest, to within `slack`."""
        layout = cuts(image, 2 * TILE)
        keep = max(2, int(self.darkest_share * math.ceil(layout[0][1] * layout[1][1] / 3)))
        if fused(image):
            from torchpiv.kernels import background as kernel

            return kernel.darkest(image, layout, keep, slack)
        values = tiles(image, 2 * TILE)
        neighbours = tiles(_neighbour_mean(image), 2 * TILE)
        limit = neighbours[..., ::3].topk(keep, largest=False).values[..., -1:]
        return _moments(values, (neighbours <= limit + slack) & (neighbours < math.inf))

    def _at_mode(self, image: Tensor, background: Tensor, noise: float) -> tuple[Tensor, float]:
        """`background` and `noise` from the mode of each tile's pixels, if most of them show no particle."""
        values = tiles((image - background)[::2, ::2], TILE)
        covered = (values > self.particle_level * noise).count_nonzero(2) / values.shape[2]
        if not noise or covered.mean() > self.sparse_share:
            return background, noise
        modes = torch.zeros_like(covered)
        deviation = noise
        for _ in range(self.rounds):
            modes, variances = _moments(values, (values - modes[..., None]).abs() < 3 * deviation)
            deviation = float(variances.nanmedian().nan_to_num().sqrt())
        above, below = (int((sign * (values - modes[..., None]) > deviation).sum()) for sign in (1, -1))
        if above > self.skew * below or deviation < 0.5 * noise:  # trimming leaves one value of clipped noise
            return background, noise
        # A densely seeded region keeps its estimate, however much of the sensor around it is unlit.
        nearby = avg_pool2d(covered[None], self.region, 1, self.region // 2, count_include_pad=False)[0]
        return background + spread(modes.masked_fill(nearby > self.dense_share, 0), image.shape), deviation


smooth_background = SmoothBackground()
darkest = smooth_background.darkest


def _neighbour_mean(image: Tensor) -> Tensor:
    """The mean of each pixel's eight neighbours; infinite where one of the nine is missing."""
    padded = pad(image, (1, 1, 1, 1), value=math.inf)
    rows = padded[:-2] + padded[1:-1] + padded[2:]
    return ((rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:] - image) / 8).nan_to_num(math.inf, math.inf)


def _moments(values: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and variance (n, m) of the `chosen` among each tile's `values` (n, m, pixels)."""
    count = chosen.sum(2)
    means = torch.where(chosen, values, 0).sum(2) / count
    return means, torch.where(chosen, values - means[..., None], 0).square().sum(2) / (count - 1)


def local_noise(image: Tensor) -> Tensor:
    """For tiles (n, m) of a finite `image` without background, the standard deviation of its negative half.

    That half holds noise and flicker, but no particles.
    """
    return (2 * tile_means(image[::2].clamp_max(0).square_(), TILE)).sqrt()
