"""What each camera, on its own, says about each particle."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.core import Particles
from torchpiv.reconstruction.cloud import GAIN, Cloud
from torchpiv.reconstruction.energy import ImageEnergy, Spots


class Curvature(NamedTuple):
    """The energy's second derivatives for isolated particle images of height 1 in one image."""

    height: Tensor
    shift: Tensor  # per pixel
    stretch: Tensor  # per unit of the logarithm of one width, at a fixed peak
    slant: Tensor


def curvature(width: Tensor, sharpen: float) -> Curvature:
    """See `Curvature`, for particle images of this `width` (...), averaged over their place in a pixel."""
    r = 0.5 / width**2
    lag = torch.exp(-r / 2)  # a particle image's correlation with itself one pixel on
    norm = math.sqrt(math.pi) * width
    plain = norm * (1 + 2 * sharpen * (1 - lag))
    slope = norm * r * (1 + 2 * sharpen * (1 - (1 - r) * lag))
    stretch = norm * 0.75 * (1 + 2 * sharpen * (1 - (1 - 2 * r / 3 + r * r / 3) * lag))
    return Curvature(2 * plain * plain, 2 * slope * plain, 2 * stretch * plain, 2 * (slope / (2 * r)) ** 2)


class Views(NamedTuple):
    """The Newton step that each of K cameras asks of each of N particles.

    Attributes:
        seen: (K, N) whether the particle's centre falls on a pixel that counts.
        heights: (K, N) the intensity that this camera alone would give it.
        shifts: (K, N, 2) pixels by which it would move the particle image.
        stretches: (K, N, 2) by how much it would raise the logarithms of the widths.
        slants: (K, N) the same for the slant.
        spots: The particle images as they are.
        curvature: The curvatures behind those steps, each (K, N) or a single one.
    """

    seen: Tensor
    heights: Tensor
    shifts: Tensor
    stretches: Tensor
    slants: Tensor
    spots: Spots
    curvature: Curvature


def consult_views(energy: ImageEnergy, particles: Particles, slants: bool = True) -> Views:
    """Differentiate the energy in every particle image's own place, height, widths and, with `slants`, slant."""
    with torch.no_grad():
        spots = energy.spots(particles)
        spots = spots._replace(pixels=spots.pixels.to(energy.images.dtype))
    lean = torch.zeros_like(spots.peaks) if spots.slants is None else spots.slants
    with torch.enable_grad():
        inputs = [t.detach().requires_grad_() for t in (*spots[:3], lean)]
        value = energy.misfit(
            Spots(*inputs) if slants or spots.slants is not None else Spots(*inputs)._replace(slants=None)
        )
        by_pixel, by_peak, by_width, by_slant = torch.autograd.grad(value, inputs, materialize_grads=True)
    shapes = particles.shapes if isinstance(particles, Cloud) else None
    alike = shapes is None and spots.slants is None
    second = curvature(spots.widths.mean() if alike else spots_width(spots), energy.sharpen)
    own = particles.intensities * (1 if shapes is None else 1 + shapes[:, GAIN].T)
    squares = spots.peaks.square().clamp_min(1e-12)
    gains = energy.blobs(particles.positions)[1] if shapes is None else (spots.peaks + 1e-6) / (own + 1e-6)
    return Views(
        ~energy.sample(spots.pixels).isnan(),
        own - by_peak / (second.height * gains),
        -by_pixel / (second.shift * squares)[..., None],
        -by_width * spots.widths / (second.stretch * squares)[..., None],
        -by_slant * (1 - lean**2) ** 2 / (second.slant * squares),
        spots,
        second,
    )


def spots_width(spots: Spots) -> Tensor:
    """(K, N) the width of a round particle image that has each spot's area."""
    area = spots.widths[..., 0] * spots.widths[..., 1]
    return (area if spots.slants is None else area * (1 - spots.slants**2).sqrt()).sqrt()
