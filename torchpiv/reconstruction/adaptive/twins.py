"""Several particles that are really one: side by side in a wide blob, or along a streak."""

import torch
from torch import Tensor

from torchpiv.core import Particles
from torchpiv.neighbors import nearest
from torchpiv.reconstruction.adaptive.views import spots_width
from torchpiv.reconstruction.cloud import RIGHT, WIDE, Cloud
from torchpiv.reconstruction.energy import ImageEnergy, Spots
from torchpiv.reconstruction.merging import merge_twins

_LONGEST = 4.5  # blob widths between the parts of a streak; further apart, there is a gap between them
_PART = 0.3  # of the median intensity: a fainter neighbour is a patch on a blob, and no part of a streak
_AROUND = 8  # neighbours whose distance gives the local seeding
_EXCESS = 4.0  # close pairs are twins as far out as there are this many times more than random seeding has
_COMMON = 0.03  # the share of particles that must be twins for it to be more than chance


def streak_length(particles: Particles, frame: Tensor, width: float) -> float:
    """The pixels within which far more `particles` have a neighbour than if they were random; mostly 0."""
    points = particles.positions[particles.intensities > _PART * particles.intensities.nanmedian()] @ frame
    if len(points) <= 2 * _AROUND:
        return 0.0
    apart = nearest(points[:: 1 + len(points) // 4000], points, _AROUND + 1)[1]
    radii = torch.linspace(0, _LONGEST * width, 25, dtype=apart.dtype, device=apart.device)[:, None]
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
def _spread_over(joined: Cloud, parts: Cloud, energy: ImageEnergy, frame: Tensor) -> Cloud:
    """`joined` particles, with looks that spread the light of the `parts` nearest to each as widely as they did."""
    assert joined.looks is not None
    owner = nearest(parts.positions @ frame, joined.positions @ frame, 1)[0][:, 0]
    whole, each = energy.spots(joined), energy.spots(parts)
    offsets = (each.pixels - whole.pixels[:, owner]).to(each.peaks.dtype)
    moments = _moments(each) + torch.cat([offsets.square(), offsets.prod(2, keepdim=True)], 2)
    light = (parts.intensities * spots_width(each).mean(0)).clamp_min(1e-12)
    total = torch.zeros_like(joined.intensities).index_add_(0, owner, light).clamp_min(1e-12)
    moments = torch.zeros_like(_moments(whole)).index_add_(1, owner, moments * (light / total[owner])[:, None])
    several = (torch.bincount(owner, minlength=len(joined)) > 1).nonzero()[:, 0]
    looks, intensities = joined.looks.clone(), joined.intensities.clone()
    looks[several, WIDE:RIGHT] += (_shapes(moments) - _shapes(_moments(whole)))[several]
    intensities[several] = (total / spots_width(energy.spots(joined.changed(looks=looks))).mean(0))[several]
    return joined.changed(intensities=intensities, looks=looks)


def merged(cloud: Cloud, reach: float, streak: float, energy: ImageEnergy, frame: Tensor) -> Cloud:
    """Particles within `reach` pixels, or a `streak`, are one. So are decoys, among themselves.

    `frame` (3, 3) takes positions to lengths in pixels.
    """
    kinds = []
    for parts in (cloud[~cloud.decoy], cloud[cloud.decoy]):
        whole = merge_twins(parts, (reach * parts.swelling.clamp_min(1)).clamp_min(streak), frame)
        kinds.append(_spread_over(whole, parts, energy, frame) if streak and len(whole) < len(parts) else whole)
    return kinds[0].joined(kinds[1])
