"""Merging particles that were reconstructed twice."""

from typing import TypeVar

import torch
from torch import Tensor

from torchpiv.core import Particles
from torchpiv.neighbors import nearest

P = TypeVar("P", bound=Particles)


def merge_twins(particles: P, distance: float | Tensor, transform: Tensor | None = None) -> P:
    """Replace mutual nearest neighbours closer than `distance` by one particle, until none is left.

    It has the sum of their intensities, and lies at their intensity-weighted mean.
    `distance` may be given for each particle, (N,), and the larger of two then counts. It is measured after
    multiplying the positions by `transform` (3, 3).
    """
    positions = particles.positions.clone()
    intensities = particles.intensities.clone()
    reach = (positions.new_zeros(len(positions)) + distance).to(positions.dtype)
    active = torch.arange(len(particles), device=positions.device)
    while len(active):
        points = positions[active] if transform is None else positions[active] @ transform
        near, distances = nearest(points, points, 2, float(reach[active].max()))
        own = torch.arange(len(active), device=active.device)
        other = torch.where(near[:, 0] == own, near[:, 1], near[:, 0])
        other = torch.where(distances[:, 1] < reach[active].maximum(reach[active[other]]), other, -1)
        brighter = (intensities[active] - intensities[active[other]]).sign() * 2 + (other - own).sign()
        leads = (other >= 0) & (other[other] == own) & (brighter > 0)
        if not leads.any():
            break
        a = active[leads]
        b = active[other[leads]]
        intensities[a] += intensities[b]
        positions[a] = positions[a].lerp(positions[b], (intensities[b] / intensities[a]).double()[:, None])
        intensities[b] = 0
        active = active[(other >= 0) & (intensities[active] > 0)]
    merged = particles[:]
    merged.positions = positions
    merged.intensities = intensities
    return merged[intensities > 0]
