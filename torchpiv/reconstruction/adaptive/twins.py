"""Several particles that are really one: on the same spot, side by side in a wide blob, or along a streak."""

from typing import TypeVar

import torch
from torch import Tensor

from torchpiv.core import Particles
from torchpiv.neighbors import nearest
from torchpiv.reconstruction.adaptive.views import spots_width
from torchpiv.reconstruction.cloud import RIGHT, WIDE, Cloud
from torchpiv.reconstruction.energy import ImageEnergy, Spots

P = TypeVar("P", bound=Particles)
_AROUND = 8  # neighbours whose distance gives the local seeding
_EXCESS = 4.0  # close pairs are twins as far out as there are this many times more than random seeding has
_COMMON = 0.03  # the share of particles that must be twins for it to be more than chance


def merge_twins(particles: P, distance: float | Tensor, frame: Tensor | None = None) -> P:
    """Replace mutual nearest neighbours closer than `distance` by one particle, until none is left.

    `distance` may be given for each particle, (N,), and the larger of two then counts. It is measured after
    multiplying the positions by `frame` (3, 3).
    """
    positions, intensities = particles.positions.clone(), particles.intensities.clone()
    reach = (positions.new_zeros(len(positions)) + distance).to(positions.dtype)
    active = torch.arange(len(particles), device=positions.device)
    while len(active):
        points = positions[active] if frame is None else positions[active] @ frame
        near, apart = nearest(points, points, 2, float(reach[active].max()))
        own = torch.arange(len(active), device=active.device)
        other = torch.where(near[:, 0] == own, near[:, 1], near[:, 0])
        other = torch.where(apart[:, 1] < reach[active].maximum(reach[active[other]]), other, -1)
        brighter = (intensities[active] - intensities[active[other]]).sign() * 2 + (other - own).sign()
        leads = (other >= 0) & (other[other] == own) & (brighter > 0)
        if not leads.any():
            break
        a, b = active[leads], active[other[leads]]
        intensities[a] += intensities[b]
        positions[a] = positions[a].lerp(positions[b], (intensities[b] / intensities[a]).double()[:, None])
        intensities[b] = 0
        active = active[(other >= 0) & (intensities[active] > 0)]
    merged = particles[:]
    merged.positions, merged.intensities = positions, intensities
    return merged[intensities > 0]


def twin_distance(points: Tensor, most: float) -> float:
    """The distance, up to `most`, within which far more `points` (N, 3) have a neighbour than if they were random."""
    if len(points) <= 2 * _AROUND:
        return 0.0
    apart = nearest(points[:: 1 + len(points) // 4000], points, _AROUND + 1)[1]
    radii = torch.linspace(0, most, 25, dtype=apart.dtype, device=apart.device)[:, None]
    random = 1 - torch.exp(-_AROUND * (radii / apart[:, -1].clamp_min(1e-9)) ** 3)
    gains = (apart[:, 1] < radii).sum(1) - _EXCESS * random.sum(1)
    return float(radii[gains.argmax()]) if gains.max() > _COMMON * len(apart) + 4 else 0.0


def _moments(spots: Spots) -> Tensor:
    """(K, N, 3) each blob's variances along columns and rows, and their covariance."""
    slants = 0 if spots.slants is None else spots.slants
    return torch.cat([spots.widths.square(), (slants * spots.widths.prod(2))[..., None]], 2)


def _shapes(moments: Tensor) -> Tensor:
    """(N, 3, K) the logarithms of both widths, and the slant, of blobs with these `_moments`."""
    wide, tall, both = moments.unbind(2)
    return torch.stack([wide.log() / 2, tall.log() / 2, both / (wide * tall).sqrt()]).permute(2, 0, 1)


@torch.no_grad()
def spread_over(merged: Cloud, parts: Cloud, energy: ImageEnergy, frame: Tensor) -> Cloud:
    """`merged` particles, with looks that spread the light of the `parts` nearest to each as widely as they did."""
    assert merged.looks is not None
    owner = nearest(parts.positions @ frame, merged.positions @ frame, 1)[0][:, 0]
    whole, each = energy.spots(merged), energy.spots(parts)
    offsets = (each.pixels - whole.pixels[:, owner]).to(each.peaks.dtype)
    moments = _moments(each) + torch.cat([offsets.square(), offsets.prod(2, keepdim=True)], 2)
    light = (parts.intensities * spots_width(each).mean(0)).clamp_min(1e-12)
    total = torch.zeros_like(merged.intensities).index_add_(0, owner, light).clamp_min(1e-12)
    moments = torch.zeros_like(_moments(whole)).index_add_(1, owner, moments * (light / total[owner])[:, None])
    several = (torch.bincount(owner, minlength=len(merged)) > 1).nonzero()[:, 0]
    looks, intensities = merged.looks.clone(), merged.intensities.clone()
    looks[several, WIDE:RIGHT] += (_shapes(moments) - _shapes(_moments(whole)))[several]
    intensities[several] = (total / spots_width(energy.spots(merged.changed(looks=looks))).mean(0))[several]
    return merged.changed(intensities=intensities, looks=looks)
