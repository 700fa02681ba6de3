"""What each camera, on its own, says about each particle."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.core import Particles
from torchpiv.imaging.rendering import misfit
from torchpiv.reconstruction.energy import ImageEnergy, reach_of


class Curvature(NamedTuple):
    """The energy's second derivatives for one isolated blob of height 1 in one image."""

    height: float
    shift: float  # per pixel
    stretch: float  # per unit of the logarithm of one width


def curvature(width: float, sharpen: float) -> Curvature:
    """See `Curvature`, for a blob of standard deviation `width`, averaged over its place in a pixel."""
    lag = math.exp(-0.25 / width**2)  # the blob's correlation with itself one pixel on
    r = 0.5 / width**2
    norm = math.sqrt(math.pi) * width
    plain = norm * (1 + 2 * sharpen * (1 - lag))
    slope = norm * r * (1 + 2 * sharpen * (1 - (1 - r) * lag))
    stretch = norm * 0.75 * (1 + 2 * sharpen * (1 - (1 - 2 * r / 3 + r * r / 3) * lag))
    return Curvature(2 * plain * plain, 2 * slope * plain, 2 * stretch * plain)


class Views(NamedTuple):
    """The Newton step that each of K cameras asks of each of N particles.

    Attributes:
        seen: (K, N) whether the particle's centre falls on a pixel that counts.
        heights: (K, N) the intensity that this camera alone would give it.
        shifts: (K, N, 2) pixels by which it would move the blob.
        stretches: (K, N, 2) by how much it would raise the logarithms of the widths.
    """

    seen: Tensor
    heights: Tensor
    shifts: Tensor
    stretches: Tensor


def consult_views(energy: ImageEnergy, particles: Particles) -> Views:
    """Differentiate the energy in every blob's own place, height and widths."""
    images = energy.images
    with torch.no_grad():
        widths, gains = energy.blobs(particles.positions)
        pixels = energy.rig(particles.positions).to(images.dtype)
        peaks = gains * particles.intensities
    with torch.enable_grad():
        spots = [t.detach().requires_grad_() for t in (pixels, peaks, widths)]
        value = misfit(spots[0], spots[1], spots[2], images, reach_of(widths), energy.sharpen)
        by_pixel, by_peak, by_width = torch.autograd.grad(value, spots)
    second = curvature(float(widths.mean()), energy.sharpen)
    seen = ~energy.sample(pixels).isnan()
    squares = peaks.square().clamp_min(1e-12)[..., None]
    return Views(
        seen,
        particles.intensities - by_peak / (second.height * gains),
        -by_pixel / (second.shift * squares),
        -by_width * widths / (second.stretch * squares),
    )


def supported(particles: Particles, views: Views, spare: int) -> Tensor:
    """Which particles (N,) show in every camera that sees their place, or clearly in all but `spare`."""
    shares = torch.where(views.seen, views.heights / particles.intensities, math.inf)
    count = views.seen.sum(0)
    keep = (shares.amin(0) > 0.25) & (count >= 2)
    if spare:  # a hidden view drags the fitted intensity down, so the others then ask for more
        hidden = (shares.sort(0).values[spare] > 1) & (count >= 3 + spare)
        keep |= hidden & (particles.intensities > particles.intensities.median() / 3)
    return keep
