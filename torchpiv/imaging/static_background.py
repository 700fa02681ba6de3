"""The static background: the part of a camera's images that is the same in every frame."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchpiv.imaging.appearance import particle_image_width, typical_peak
from torchpiv.imaging.clipping import clipped_amplitude
from torchpiv.imaging.filters import smoothed
from torchpiv.imaging.gain import levelled
from torchpiv.imaging.hot_pixels import filled, hot_pixels
from torchpiv.imaging.morphology import dilated, lines, opened
from torchpiv.imaging.polarity import estimate_polarity
from torchpiv.imaging.slow_particles import MovingLight, SlowParticles
from torchpiv.imaging.smooth_background import SmoothBackground
from torchpiv.imaging.tiles import TILE, sampled, tile_means


@dataclass(frozen=True)
class StaticBackground:
    """A pixel shows the static background when it is darkest, if a second frame agrees.

    Where none does, a particle may never have left, and only what is too wide or too long for one is kept.

    Attributes:
        slow_particles: Says where that is.
        smooth: For each pixel's lowest value. What is bright there is clutter, so no region counts as densely seeded.
        quiet_share: The noise comes from this quantile of the tiles' changes, which few particles have passed.
        moving_noise: The noise of a frame above each pixel's lowest value, relative to that of the frame.
        negligible: In typical peaks: the least that counts as noise.
        agreement: Values within so many standard deviations of noise agree.
        blur: In pixels: the smoothing that keeps single pixels from deciding anything.
        radius: In widths: that of a square which no particle image holds.
        least_radius: In pixels: the same for narrow particle images, which cluster and streak.
        bright: In typical peaks: the least height of a line or of glare.
        line_spacing: In widths, and `least_line_spacing` in pixels: a line is 15 times as long as this.
        line_crest: A line's crest may exceed its smoothed height by this factor.
        standing: In noise floors: a lower background is left to the smooth one, as it would only add noise.
        clear: In standard deviations of noise, and `faint` in typical peaks: unless some of it exceeds both, there is
            no static background.
        coincident: Of the moving light's energy: so much lies where particles happen to be in every frame.
        pattern: The share of the noise's variance that must be static for the sensor's pattern to be subtracted.
        quiet_pixels: The share of the pixels that must be free of particles and clutter to measure that.
        flicker: In typical peaks: glare is masked if its two lowest values differ by this.
    """

    slow_particles: SlowParticles = field(default_factory=SlowParticles)
    smooth: SmoothBackground = field(default_factory=lambda: SmoothBackground(dense_share=1.0))
    quiet_share: float = 0.3
    moving_noise: float = 1.5
    negligible: float = 0.01
    agreement: float = 4.0
    blur: float = 0.8
    radius: float = 4.0
    least_radius: int = 5
    bright: float = 0.3
    line_spacing: float = 1.5
    least_line_spacing: float = 2.5
    line_crest: float = 1.2
    standing: float = 5.0
    clear: float = 6.0
    faint: float = 0.1
    coincident: float = 0.001
    pattern: float = 0.25
    quiet_pixels: float = 0.1
    flicker: float = 0.05

    def __call__(self, frames: Sequence[Tensor], dark: bool | None = None) -> Tensor | None:
        """The static background of one camera's `frames` (rows, columns), in time order; None if it is negligible.

        Saturated or flickering glare is NaN. `dark` says that the particles are darker than their background; by
        default the frames tell.
        """
        if len(frames) < 3:
            return None
        dark = estimate_polarity(frames).dark if dark is None else dark
        static = self._behind_bright([frame.neg_() if dark else frame for frame in levelled(frames)])
        return -static if dark and static is not None else static

    def _behind_bright(self, frames: list[Tensor]) -> Tensor | None:
        """The static background behind bright particles. `frames` are levelled, and are overwritten."""
        ordered = _sorted(frames)
        amplitude = clipped_amplitude(frames[0])
        hot, fill = hot_pixels.isolated(ordered[0])
        smooth, spatial_noise = self.smooth(filled(ordered[0], hot, fill))
        missing = ordered[0].isnan()
        saturated = (ordered[-1] - ordered[0] <= spatial_noise) & (frames[0] == frames[0].nan_to_num(-math.inf).max())
        for image in (*frames, *ordered):
            image.sub_(smooth).nan_to_num_()
        moving = self._moving_light(frames, ordered[0], spatial_noise, amplitude)
        if moving is None:  # nothing tells a particle from the rest
            return None

        # What is in every frame: `baseline` with its hot pixels, `cleaned` without, and `blurred` after smoothing.
        baseline = _mean_below(ordered[: len(ordered) * 2 // 3 + 1], ordered[0] + self.agreement * moving.noise)
        bias = sampled(baseline - ordered[0]).median()  # the smooth background is that of the lowest values
        baseline -= bias
        smooth += bias
        cleaned = filled(baseline, hot, fill - smooth.flatten()[hot] + bias)
        blurred = smoothed(cleaned, self.blur)

        radius = max(self.least_radius, math.ceil(self.radius * moving.width))
        wide = _wide_part(blurred, radius, moving.noise)
        gap, rise = (smoothed(ordered[i] - ordered[0], self.blur) for i in (1, len(ordered) // 2))
        slow, mostly_slow = self.slow_particles(frames, moving, wide, blurred - wide, gap, rise)
        if mostly_slow:  # the moving light is only their edges, and spots that seem to rest are slower particles
            moving = moving._replace(scale=max(moving.scale, typical_peak(cleaned - wide, moving.noise) or 0))
            slow |= dilated(blurred - wide > 3 * moving.noise_floor, 2)
            wide = wide.minimum(smoothed(_wide_part(blurred, 2 * radius, moving.noise), radius / 2))
        no_particle = self._with_lines(wide, blurred, cleaned, moving).minimum(
            blurred.maximum(cleaned) + moving.noise_floor
        )
        static = torch.where(slow, no_particle + baseline - cleaned, baseline)

        standing = (static.abs() > self.standing * moving.noise_floor) | (
            smoothed(static, 2).abs() > 2 * moving.noise_floor
        )
        standing = dilated(standing, 2)
        if not self._patterned(frames[0], frames[-1], ~(slow | standing), moving):
            clear = max(self.clear * moving.noise, self.faint * moving.scale)
            spots = (static - wide)[static - wide > clear]
            if spots.square().sum() < self.coincident * (ordered[len(ordered) // 2 + 1] - ordered[0]).square().sum():
                static = wide
            if not (static.abs() > clear).any():
                return None
            static *= standing
        bright = self.bright * moving.scale
        flickering = smoothed(gap, 3) > max(self.flicker * moving.scale, 3 * moving.noise)
        glare = dilated(flickering & (smoothed(static, 3) > bright), 3) | (saturated & (static > baseline - bright))
        return (static + smooth).masked_fill(missing | glare, math.nan)

    def _moving_light(
        self, frames: Sequence[Tensor], lowest: Tensor, spatial_noise: float, amplitude: float
    ) -> MovingLight | None:
        """What `frames` show above each pixel's `lowest` value; None if nothing moves."""
        changes = tile_means((frames[0] - frames[-1]).abs(), TILE // 2).flatten()
        # Two Gaussian samples differ by 2 / sqrt(pi) deviations on average. Masked tiles do not differ at all.
        noise = math.sqrt(math.pi) / 2 * float(changes.quantile(self.quiet_share)) or spatial_noise
        noise = max(min(noise, 2 * spatial_noise), amplitude)
        image = hot_pixels.removed(frames[0] - lowest, amplitude)[0]
        image -= sampled(image).median().clamp_max(2 * noise)
        scale = typical_peak(image, self.moving_noise * noise)
        if scale is None:
            return None
        width = max(particle_image_width(image, noise, scale, axis) for axis in (0, 1))
        return MovingLight(image, scale, width, noise, spatial_noise, max(noise, self.negligible * scale))

    def _with_lines(self, wide: Tensor, blurred: Tensor, cleaned: Tensor, moving: MovingLight) -> Tensor:
        """`wide`, raised to the bright structures of `cleaned` that are narrow but too long for a particle."""
        threshold = wide + self.bright * moving.scale
        if not (blurred > threshold).any():  # the search is slow
            return wide
        long = lines(blurred, max(self.least_line_spacing, self.line_spacing * moving.width))
        crests = cleaned.minimum(self.line_crest * long + moving.noise_floor).maximum(wide)
        return torch.where(dilated(long > threshold, 2), crests, wide)

    def _patterned(self, first: Tensor, last: Tensor, quiet: Tensor, moving: MovingLight) -> bool:
        """Whether two frames share the sensor's pixel-to-pixel pattern where it is `quiet` and no particle is."""
        limit = self.agreement * max(moving.spatial_noise, moving.noise)
        quiet = quiet & ~dilated(smoothed(first.maximum(last), self.blur) > limit, 1)
        a, b = ((image - smoothed(image, self.blur))[quiet] for image in (first, last))
        faintest = self.negligible * moving.scale / self.standing
        shared = float(a @ b) > max(self.pattern * float(a @ a), len(a) * faintest**2)
        return shared and len(a) > self.quiet_pixels * quiet.numel()


static_background = StaticBackground()


def _sorted(frames: Sequence[Tensor]) -> list[Tensor]:
    """Each pixel's values in ascending order. For so few, exchanges are several times quicker than `sort`."""
    ordered = [frame.clone() for frame in frames]
    spare = torch.empty_like(frames[0])
    for last in range(1, len(ordered)):
        for i in range(last, 0, -1):
            low = torch.minimum(ordered[i - 1], ordered[i], out=spare)
            torch.maximum(ordered[i - 1], ordered[i], out=ordered[i])
            spare = ordered[i - 1]
            ordered[i - 1] = low
    return ordered


def _mean_below(images: Sequence[Tensor], limit: Tensor) -> Tensor:
    """At each pixel, the mean of those `images` (rows, columns) that do not exceed `limit` there."""
    total, count, below = (torch.zeros_like(limit) for _ in range(3))
    for image in images:
        count += torch.le(image, limit, out=below)  # as numbers, which is several times quicker than a mask
        total.addcmul_(image, below)
    return total / count


def _wide_part(image: Tensor, radius: int, noise: float) -> Tensor:
    """`image` (rows, columns) without the bright structures that do not hold a square of this `radius`."""
    wide = opened(image, radius)
    return wide + sampled(image - wide).median().clamp_max(noise)  # an opening follows the noise's minima
