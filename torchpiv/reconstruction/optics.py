"""Learning the blobs and the background from what the particles leave unexplained."""

import torch
from torch import Tensor

from torchpiv.core import Particles
from torchpiv.imaging.blobs import GaussianBlobs
from torchpiv.imaging.tiles import spread, tiles
from torchpiv.reconstruction.energy import ImageEnergy
from torchpiv.reconstruction.views import Views

_PARTICLES_PER_TERM = 100


def regress(basis: Tensor, values: Tensor, weights: Tensor) -> Tensor:
    """Coefficients (K, C, B) that fit `values` (K, C, N) with `basis` (B, N) under `weights` (K, N).

    Terms beyond the constant are held back until there are enough particles to determine them.
    """
    weighted = basis * weights[:, None]
    ridge = basis.new_full((len(basis),), _PARTICLES_PER_TERM / 3)
    ridge[0] = 1
    return torch.linalg.solve(weighted @ basis.T + ridge.diag(), weighted @ values.mT).mT


def trust(particles: Particles, views: Views) -> Tensor:
    """Weights (K, N) from 0 to 1: bright particles tell most, but none may dominate."""
    return views.seen * particles.intensities.clamp_max(1).square()


@torch.no_grad()
def refit_blobs(blobs: GaussianBlobs, particles: Particles, views: Views, widths: bool) -> None:
    """One Newton step on the gains of `blobs` and, with `widths`, on their widths."""
    brighter = (views.heights / particles.intensities - 1).clamp(-1, 1)
    wanted = torch.cat([views.stretches.mT.clamp(-0.5, 0.5) * widths, brighter[:, None]], 1)
    step = regress(blobs.basis(particles.positions), wanted, trust(particles, views))
    step[:, 2] -= step[:, 2].mean(0)  # what all cameras share belongs to the intensities
    blobs.coefficients.add_(step)


@torch.no_grad()
def refit_background(energy: ImageEnergy, particles: Particles) -> None:
    """Take the local median of the residuals out of the energy's images."""
    rest = energy.residuals(particles.positions, particles.intensities)
    rest = rest[:, ::2, ::2] + 0 * energy.images[:, ::2, ::2]
    offsets = [spread(tiles(image, 16).nanmedian(2).values, energy.images.shape[1:]) for image in rest]
    energy.images = energy.images - torch.stack(offsets)


@torch.no_grad()
def raise_saturated(energy: ImageEnergy, particles: Particles, saturated: Tensor) -> None:
    """Lift the clipped pixels (flat indices) to the model where it is brighter: they are only lower bounds."""
    if len(saturated):
        rest = energy.residuals(particles.positions, particles.intensities).flatten()[saturated]
        energy.images = energy.images.flatten().index_add(0, saturated, -rest.clamp_max(0)).view_as(energy.images)
