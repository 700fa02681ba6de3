"""Moving, merging and dropping the particles of one round."""

import torch
from torch import Tensor

from torchpiv.core import Particles
from torchpiv.neighbors import nearest
from torchpiv.optim.ipalm import IPALM
from torchpiv.reconstruction.energy import ImageEnergy, LocalEnergy
from torchpiv.reconstruction.views import curvature

_MAX_MOVE = 2.0  # pixels in one round: further, and the particle has lost its blob
_INERTIA = 0.8
# Overlapping blobs raise the curvature from 1 to about this. The descent test would allow less, as it
# sums over all particles and so overlooks a few clusters that oscillate.
_LIPSCHITZ = 4.0


def refine(energy: ImageEnergy, particles: Particles, steps: int, sparsity: float, knee: float) -> Particles:
    """Take `steps` of iPALM on positions and intensities together.

    Variables are scaled so that every isolated particle has a Hessian near the identity, which lets one
    step length suit bright and dim particles, and depth as well as the image plane.

    Args:
        energy: The smooth term.
        particles: Where to start.
        steps: How many steps.
        sparsity: The slope at zero, in intensity, of the penalty `knee * log(1 + intensity / knee)`.
            It lets rivals for one peak starve each other but hardly dims a bright particle.
        knee: The intensity at which that slope has halved.
    """
    if not len(particles):
        return particles
    rig, intensities = energy.rig, particles.intensities
    with torch.no_grad():
        width = float(energy.blobs(rig.probes)[0].mean())
    second = curvature(width, energy.sharpen)
    basis = torch.linalg.cholesky((rig.metric * second.shift).inverse())
    local = LocalEnergy(energy, particles.positions, basis)
    # A particle may brighten within the round, up to what the images hold, and long steps would then overshoot.
    light = energy.sample(local.pixels.mT).nan_to_num().square().mean(0).sqrt()
    local.rescale(1 / intensities.maximum(0.7 * light).clamp_min(knee))
    unit = (len(rig) * second.height) ** -0.5
    moves = intensities.new_zeros(3, len(particles), requires_grad=True)
    heights = (intensities / unit).requires_grad_()
    limit = _MAX_MOVE * (len(rig) * second.shift) ** 0.5 / local.scales

    def shrink(x: Tensor, step: float) -> Tensor:
        return (x - step * sparsity / unit / (1 + x.clamp_min(0) * (unit / knee))).clamp_min(0)

    def confine(x: Tensor, step: float) -> Tensor:
        return x.clamp(-limit, limit)

    block = {"params": [moves, heights], "prox": [confine, shrink]}
    optimizer = IPALM([block], _INERTIA, _LIPSCHITZ, test_every=steps)
    optimizer.minimize(lambda: local(moves, heights * unit), steps=steps)
    return Particles(local.positions(moves), heights.detach() * unit)


def merge_twins(particles: Particles, distance: float) -> Particles:
    """Replace mutual nearest neighbours closer than `distance` by one particle, until none is left."""
    positions, intensities = particles.positions.clone(), particles.intensities.clone()
    active = torch.arange(len(particles), device=positions.device)
    while len(active):
        near = nearest(positions[active], positions[active], 2, distance)[0]
        own = torch.arange(len(active), device=active.device)
        other = torch.where(near[:, 0] == own, near[:, 1], near[:, 0])
        leads = (other > own) & (other[other] == own)
        if not leads.any():
            break
        a, b = active[leads], active[other[leads]]
        intensities[a] += intensities[b]
        positions[a] = positions[a].lerp(positions[b], (intensities[b] / intensities[a]).double()[:, None])
        intensities[b] = 0
        active = active[(other >= 0) & (intensities[active] > 0)]
    return Particles(positions, intensities)[intensities > 0]
