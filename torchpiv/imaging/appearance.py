"""What the particles of one image look like: how high and how wide; and what cannot be one."""

import math

import torch
from torch import Tensor

from torchpiv.imaging.clipping import SAMPLED_ROWS
from torchpiv.imaging.ground import local_noise, smooth_background
from torchpiv.imaging.peaks import find_peaks
from torchpiv.imaging.tiles import TILE, look_up, tile_means, tiles
from torchpiv.neighbors.cells import stable_order

WIDTH_RANGE = (0.35, 6.0)  # pixels
_FAINT = 0.04  # of the energy of the peaks that hold half of it: anything weaker is no typical particle
_SPIKE = 0.1  # of a pixel that its neighbours must reach on some axis, as they do in any blob 0.5 pixels wide
_RESOLVED = 0.63  # pixels: among blobs this wide, a spike is none of them
_GLARING = 8.0  # typical peaks, from which a spike is a fault whatever the blobs' width


def spikes(image: Tensor, amplitude: float = 0.0) -> tuple[Tensor, Tensor]:
    """Flat indices (S,) of the pixels of `image` (rows, columns) that stand alone above the rest, and their fill."""
    some = image[:: 1 + len(image) // SAMPLED_ROWS]
    steps = (some[:, 1:] - some[:, :-1]).abs()
    grain = float(steps.nanmedian().nan_to_num())  # about the noise, or more
    grain = grain or float(steps[(steps > 0).any(1)][:, (steps > 0).any(0)].nanmedian().nan_to_num())
    grain = max(grain, amplitude)
    flat, columns = image.flatten(), image.shape[1]
    centre, left, right = (flat[columns + 1 + step : len(flat) - columns - 1 + step] for step in (0, -1, 1))
    at = (centre - left.maximum(right) > 7 * grain).nonzero()[:, 0] + columns + 1
    steps = at.new_tensor([0, -1, 1, -columns, columns, -columns - 1, -columns + 1, columns - 1, columns + 1])
    around = flat.index_select(0, (at + steps[:, None]).flatten()).view(9, -1)
    top, sides, base = around[0], around[1:5], around[5:].amin(0)
    across, down = (sides[0] + sides[1]) / 2, (sides[2] + sides[3]) / 2
    alone = across.maximum(down) - base < _SPIKE * (top - base) + grain
    alone = alone.nonzero()[:, 0]
    return at[alone], (across[alone] + down[alone]) / 2


def despiked(image: Tensor, known: tuple[float, float] | None = None, amplitude: float = 0.0) -> tuple[Tensor, Tensor]:
    """`image` (rows, columns) with its hot pixels filled in, and their flat indices.

    The blobs' height and least width are estimated unless they are `known`. `amplitude` is the `clipped_amplitude`.
    """
    at, fill = spikes(image, amplitude)
    if not len(at):
        return image, at
    mended = image.flatten().scatter(0, at, fill).view_as(image)
    if known is None:
        ground, noise = smooth_background(mended)
        rest = (mended - ground).nan_to_num()
        scale = typical_peak(rest, max(noise, amplitude))
        if scale is None:  # the spikes are all that there is
            return image, at[:0]
        known = scale, min(blob_width(rest, noise, scale, axis) for axis in (0, 1))
    if known[1] > _RESOLVED:
        return mended, at
    hot = image.flatten()[at] - fill > _GLARING * known[0]
    return image.flatten().scatter(0, at[hot], fill[hot]).view_as(image), at[hot]


def _weighted_median(values: Tensor, exempt: int, power: float = 1.0) -> Tensor:
    """Of `values`, each weighted by a `power` of itself. The `exempt` largest, perhaps glints, weigh as the next."""
    values = values.index_select(0, stable_order(values)) if values.dtype == torch.float32 else values.sort().values
    total = values.clamp_max(values[-1 - exempt]).double().pow(power).cumsum(0)
    return values[torch.searchsorted(total, total[-1] / 2)]


def typical_peak(image: Tensor, noise: float) -> float | None:
    """The median height of the clear peaks, each weighted by its height; None if there is none.

    Peaks far below those that hold the image's energy are left out first. However many they are, they are
    noise, dust or the wings of the others.
    """
    floors, shape = local_noise(image), image.shape
    for sigmas in (6, 4.5):
        threshold = max(sigmas * noise, 1e-5 * float(image.max()), 1e-30)
        pixels, heights = find_peaks(image[None], image.new_tensor([threshold]))[0]
        clear = (heights > sigmas * look_up(floors, shape, pixels)).nonzero()[:, 0]
        if len(clear):
            heights = heights[clear]
            energies = heights * look_up(tile_means(image, 8), shape, pixels[clear]).clamp_min(0.01 * heights)
            heights = heights[energies >= _FAINT * _weighted_median(energies, min(8, len(clear) // 4), 1.5)]
            return float(_weighted_median(heights, math.ceil(0.1 * (len(heights) - 1))))
    return None


def blob_width(image: Tensor, noise: float, scale: float, axis: int) -> float:
    """The standard deviation along `axis` of blobs about `scale` high, from the image's variogram.

    Scattered Gaussian blobs give it the form `1 - q^(lag^2)` with `q = exp(-1 / (4 width^2))`, however
    much they overlap. Tiles are weighted about evenly, so that glare cannot outvote the particles. Wide blobs
    are measured again at longer lags, which noise and saturation disturb less.
    """
    widths, lag = torch.linspace(*WIDTH_RANGE, 5651, device=image.device), 1
    while True:
        start, *later = (image.narrow(axis, i * lag, image.shape[axis] - 2 * lag) for i in range(3))
        one, two = (tile_means((end - start).square_(), TILE).flatten() - 2 * noise**2 for end in later)
        lit = (two > 2 * noise**2) & (tiles(later[0], TILE).amax(2).flatten() > 0.5 * scale)
        if not lit.any():
            lit = two >= two.max()
        one, two = one[lit], two[lit]
        weights = (two.quantile(0.75) / two).clamp_max(1)
        ratio = (weights * two).sum() / (weights * one).sum()
        q = torch.exp(-0.25 * (lag / widths) ** 2)
        width = float(widths[(1 + q + q**2 + q**3 - ratio).abs().argmin()])
        if width < 1.1 * lag + 0.1 or 8 * lag > image.shape[axis]:
            return width
        lag *= 2
