"""Telling what lasts through a camera's frames from particles that are only slow."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpiv.imaging.appearance import blob_width, despiked, spikes, typical_peak
from torchpiv.imaging.clipping import clipped_amplitude
from torchpiv.imaging.filters import smoothed
from torchpiv.imaging.ground import smooth_background
from torchpiv.imaging.morphology import dilated, lines, opened
from torchpiv.imaging.peaks import local_maxima
from torchpiv.imaging.tiles import tile_means

_NEGLIGIBLE = 0.01  # of a typical particle: the least that counts as noise
_DIM = 0.15  # of a typical particle: the least that is worth saving from the background
_LINE = 0.3  # of a typical particle: the least of a long structure that is taken for background
_MOSTLY = 0.5  # if this share of what moves never leaves its place, spots that seem to rest are slower particles
_COINCIDENT = 0.001  # of the moving light's energy: so much is where particles happen to be in every frame
_PATTERN = 0.25  # the share of the noise's variance that must last for the sensor's pattern to be taken out


def lasting_part(frames: Sequence[Tensor], ordered: Sequence[Tensor]) -> Tensor | None:
    """See `background.static_background`. Particles are bright; `ordered` are the `frames`, sorted at each pixel."""
    missing, top = ordered[0].isnan(), frames[0].nan_to_num(-math.inf).max()
    amplitude = clipped_amplitude(frames[0])
    hot, fill = spikes(ordered[0])
    ground, grain = smooth_background(ordered[0].flatten().scatter(0, hot, fill).view_as(missing))
    full = (ordered[-1] - ordered[0] <= grain) & (frames[0] == top)
    frames, ordered = ([(image - ground).nan_to_num_() for image in images] for images in (frames, ordered))
    changes = tile_means((frames[0] - frames[-1]).abs(), 8)
    noise = min(math.sqrt(math.pi) / 2 * float(changes.flatten().quantile(0.3)) or grain, 2 * grain)
    noise = max(noise, amplitude)
    moving = despiked(frames[0] - ordered[0], None, amplitude)[0]
    moving -= moving[::4, ::4].median().clamp_max(2 * noise)
    scale = typical_peak(moving, 1.5 * noise)
    if scale is None:  # nothing moves, so nothing tells a particle from the rest
        return None
    width = max(blob_width(moving, noise, scale, axis) for axis in (0, 1))
    least = max(noise, _NEGLIGIBLE * scale)

    darker = ordered[: len(ordered) * 2 // 3 + 1]
    bar, total, count, agrees = ordered[0] + 4 * noise, 0 * ground, torch.zeros_like(ground), torch.empty_like(ground)
    for value in darker:
        count += torch.le(value, bar, out=agrees)  # as numbers, which is several times quicker than a mask
        total.addcmul_(value, agrees)
    floor = total / count
    level = (floor - ordered[0])[::4, ::4].median()
    floor, ground = floor - level, ground + level
    body = floor.flatten().scatter(0, hot, fill - ground.flatten()[hot] + level).view_as(floor)
    soft, radius = smoothed(body, 0.8), max(5, math.ceil(4 * width))
    wide = _envelope(soft, radius, noise)

    spots = local_maxima((soft - wide)[None], soft.new_tensor([max(_DIM * scale, 3 * max(noise, grain))]))[0]
    chance, travel = _drift(frames, wide, spots, width)
    gap, rise = (smoothed(ordered[i] - ordered[0], 0.8) for i in (1, len(ordered) // 2))
    # More comes and goes here than stays, and no second frame confirms what stays.
    suspect = (gap > 2.5 * least) & (rise > (soft - wide).clamp_min(_DIM * scale)) & (soft - wide > grain)
    suspect[tuple(spots[(chance < 0.1 * (travel / width).clamp_max(1)) & (travel > 0.2 * width)].T)] = True
    suspect, weights = dilated(suspect, math.ceil(3 * width + 1)), (soft - wide)[tuple(spots.T)].square()
    slow = weights[suspect[tuple(spots.T)]].sum() > _MOSTLY * weights.sum() and len(spots) > 20
    if slow or _mostly_slow(moving, scale, spots[chance < 0.05], soft - wide, math.ceil(2 * width + 1)):
        scale = max(scale, typical_peak(body - wide, noise) or 0)
        suspect |= dilated(soft - wide > max(3 * least, 2 * grain), 2)
        wide = wide.minimum(smoothed(_envelope(soft, 2 * radius, noise), radius / 2))
    broad = wide
    if (soft > wide + _LINE * scale).any():  # or no line can be that bright, and the search is slow
        long = lines(soft, max(2.5, 1.5 * width))
        wide = torch.where(
            dilated(long > wide + _LINE * scale, 2), body.minimum(1.2 * long + least).maximum(wide), wide
        )
    static = torch.where(suspect, wide.minimum(soft.maximum(body) + least) + floor - body, floor)

    clear, passing = max(6 * noise, 0.1 * scale), (ordered[len(ordered) // 2 + 1] - ordered[0]).square().sum()
    specks = static - broad > clear
    standing = dilated((static.abs() > 5 * least) | (smoothed(static, 2).abs() > 2 * least), 2)
    if not _patterned(frames[0], frames[-1], ~(suspect | standing), 4 * max(grain, noise), _NEGLIGIBLE * scale / 5):
        static = broad if (static - broad)[specks].square().sum() < _COINCIDENT * passing else static
        if not (static.abs() > clear).any():
            return None
        static *= standing
    glare = dilated((smoothed(static, 3) > 0.3 * scale) & (smoothed(gap, 3) > max(0.05 * scale, 3 * noise)), 3)
    return (static + ground).masked_fill(missing | glare | (full & (static > floor - 0.3 * scale)), math.nan)


def _envelope(image: Tensor, radius: int, noise: float) -> Tensor:
    """What is left of `image` without all that is as small as a particle."""
    wide = opened(image, radius)
    return wide + (image - wide)[::4, ::4].median().clamp_max(noise)  # an opening follows the noise's troughs


def _mostly_slow(moving: Tensor, scale: float, drifting: Tensor, detail: Tensor, reach: int) -> bool:
    """Whether most peaks of the `moving` light are only edges of `drifting` spots (P, 2) in the lasting `detail`."""
    at, heights = tuple(local_maxima(moving[None], moving.new_tensor([0.4 * scale]))[0].T), torch.zeros_like(detail)
    heights[tuple(drifting.T)] = detail[tuple(drifting.T)]
    return float((dilated(heights, reach)[at] > 0.25 * moving[at]).float().mean()) > _MOSTLY


def _drift(frames: Sequence[Tensor], ground: Tensor, spots: Tensor, width: float) -> tuple[Tensor, Tensor]:
    """For `spots` (P, 2) as (row, column): how often chance would move them as steadily, and by how many pixels.

    Flicker, vibration and passing particles also move a spot's centroid, but not along a line in time.
    """
    steps = torch.arange(-math.ceil(2 * width + 1), math.ceil(2 * width + 1) + 1, device=spots.device)
    offsets = torch.cartesian_prod(steps, steps)
    row, column = (spots[:, None] + offsets).clamp_min(0).minimum(spots.new_tensor(ground.shape) - 1).unbind(2)
    window = torch.exp(-0.5 * (offsets / (width + 0.5)).square().sum(1))
    light = torch.stack([(frame[row, column] - ground[row, column]).clamp_min(0) * window for frame in frames])
    centroids = light @ offsets.to(light.dtype) / light.sum(2, keepdim=True).clamp_min(1e-30)
    times = torch.linspace(-0.5, 0.5, len(frames), device=spots.device)
    travel = torch.einsum("f,fpa->pa", times, centroids).norm(dim=1) / (times @ times)
    squares = (centroids - centroids.mean(0)).square().sum((0, 2)) + 1e-12
    return (1 - travel**2 * (times @ times) / squares).clamp_min(0) ** (len(frames) - 2), travel


def _patterned(first: Tensor, last: Tensor, quiet: Tensor, limit: float, faint: float) -> bool:
    """Whether two frames share more than `faint` fine detail where it is `quiet` and both are below `limit`."""
    quiet = quiet & ~dilated(smoothed(first.maximum(last), 0.8) > limit, 1)
    a, b = ((image - smoothed(image, 0.8))[quiet] for image in (first, last))
    return len(a) > 0.1 * quiet.numel() and float(a @ b) > max(_PATTERN * float(a @ a), len(a) * faint**2)
