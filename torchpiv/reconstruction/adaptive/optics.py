"""Learning the blobs and the background from what the particles leave unexplained."""

import torch
from torch import Tensor

from torchpiv.core import Particles
from torchpiv.imaging.blobs import LensBlobs
from torchpiv.imaging.tiles import spread, tile_means, tiles
from torchpiv.reconstruction.adaptive.variety import wanted_looks
from torchpiv.reconstruction.adaptive.views import Views
from torchpiv.reconstruction.cloud import GAIN, RIGHT, SLANT, WIDE, Cloud
from torchpiv.reconstruction.energy import ImageEnergy

_PARTICLES_PER_TERM = 100
_FADING = 5.0  # particles' worth
_UPRIGHT = 0.04  # a slant that is not worth the slower kernel
_SKIRTS = (0.001, 0.06)  # the lowest that is worth drawing, and the highest: a third of the light
_OUTLYING = 0.1  # of a typical particle: a larger residual is another particle, not a skirt
_TILE = 32  # pixels


def regress(basis: Tensor, values: Tensor, weights: Tensor, start: Tensor) -> Tensor:
    """Coefficients (K, C, B) that fit `values` (K, C, N) with `basis` (B, N) under `weights` (K, N).

    They are a step from `start`. Terms beyond the constant are held back until there are enough particles to
    determine them, and fade where there are none.
    """
    weighted = basis * weights[:, None]
    ridge = basis.new_full((len(basis),), _PARTICLES_PER_TERM / 3)
    ridge[0] = 1
    return torch.linalg.solve(
        weighted @ basis.T + ridge.diag(), weighted @ values.mT - (start * (ridge > 1) * _FADING).mT
    ).mT


def trust(particles: Particles, views: Views) -> Tensor:
    """Weights (K, N) from 0 to 1: bright particles tell most, but none may dominate, and decoys tell nothing."""
    bright = particles.intensities.quantile(0.7).clamp_max(1) if len(particles) else 1
    weights = views.seen * (particles.intensities / bright).clamp_max(1).square()
    return weights * ~particles.decoy if isinstance(particles, Cloud) else weights


@torch.no_grad()
def refit_blobs(blobs: LensBlobs, cloud: Cloud, views: Views, shapes: bool) -> Cloud:
    """One Newton step on the gains of `blobs` and, with `shapes`, on their widths and slants.

    Returns the cloud with the looks that are then left to its particles.
    """
    basis = blobs.basis(cloud.positions)
    wanted = (wanted_looks(cloud, views) if cloud.looks is None else cloud.looks).permute(2, 1, 0)[:, :RIGHT]
    wanted = torch.cat([wanted[:, :WIDE].clamp(-1, 1), wanted[:, WIDE:].clamp(-0.5, 0.5) * shapes], 1)
    start = torch.cat([blobs.coefficients[:, [2, 0, 1]], blobs.slanting[:, None]], 1)
    step = regress(basis, wanted, trust(cloud, views), start)
    step[:, GAIN] -= step[:, GAIN].mean(0)  # what all cameras share belongs to the intensities
    if cloud.looks is None and not blobs.slanting.any():
        step[:, SLANT] *= (step[:, SLANT] @ basis).square().mean(1).max() > _UPRIGHT**2
    if cloud.looks is None:  # the steps ignore how a slant ties the widths together, and would overshoot
        step[:, WIDE:] *= (1 - blobs.slanting[:, :1, None].abs()).clamp_min(0.1) ** 1.5
    blobs.coefficients.add_(step[:, [WIDE, WIDE + 1, GAIN]])
    blobs.slanting.add_(step[:, SLANT])
    if cloud.looks is None:
        return cloud
    taken = (step @ basis).permute(2, 1, 0)  # the blobs themselves stay as they are
    looks = cloud.looks.clone()
    looks[:, :RIGHT] -= taken
    heights = (1 + cloud.looks[:, GAIN]) * torch.exp(-taken[:, GAIN] - taken[:, WIDE:SLANT].mean(1))
    looks[:, GAIN] = heights / heights.mean(1, keepdim=True) - 1
    return cloud.changed(intensities=cloud.intensities * heights.mean(1), looks=looks)


@torch.no_grad()
def refit_surroundings(energy: ImageEnergy, cloud: Cloud, background: bool, skirts: bool) -> None:
    """Fit what lies around the blobs' cores: the local median of the residuals, and the `skirts` of `LensBlobs`."""
    spots, heights = energy.spots(cloud), getattr(energy.blobs, "skirts", None)
    light = energy.skirt_light(spots) if heights is not None and (skirts or heights.any()) else None
    cores = energy.images if light is None or heights is None else energy.images - heights[:, None, None] * light
    rest = energy.rest(spots, images=cores) if background or skirts else cores
    if skirts and light is not None and heights is not None:
        step = torch.stack([_skirt(*images) for images in zip(rest, light, strict=True)])
        fitted = (heights + step).clamp_max(_SKIRTS[1])
        step = fitted * (fitted > _SKIRTS[0]) - heights
        heights.add_(step)
        cores, rest = (image - step[:, None, None] * light for image in (cores, rest))
    if background:
        counted = (rest[:, ::2, ::2] + 0 * cores[:, ::2, ::2]).masked_fill_(rest[:, ::2, ::2] == 0, torch.nan)
        offsets = torch.stack(
            [spread(tiles(image, _TILE // 2).nanmedian(2).values, rest.shape[1:]) for image in counted]
        )
        energy.images, cores = energy.images - offsets, cores - offsets
    energy.held_skirts = cores if heights is not None and heights.any() else None


def _skirt(rest: Tensor, light: Tensor) -> Tensor:
    """How much more of the skirts' `light` the residuals `rest` hold, beyond what is smooth enough to be ground."""
    rest, light = rest[::2, ::2], light[::2, ::2]  # skirts are wide
    detail = (light - spread(tile_means(light, _TILE // 2), light.shape)) * (rest != 0)
    return (detail * rest.clamp(-_OUTLYING, _OUTLYING)).sum() / detail.square().sum().clamp_min(1e-30)
