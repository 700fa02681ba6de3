"""Which particle of a new frame continues which track."""

import math

import torch
from torch import Tensor

from torchpiv.core import Pairs
from torchpiv.flow.field.prior import Prior
from torchpiv.flow.pairing.matching import MIN_PAIRS, pair_up, predict
from torchpiv.neighbors import nearest
from torchpiv.neighbors.spacing import typical_spacing

_PLAIN = 9.0  # a squared miss, in standard deviations, that needs no second thought
_RARE = 0.01  # particles that chance would put as near, for the same
_SURVIVING = 0.7  # the share of the other tracks that is taken to go on
_PASSES = 3


def link(expected: Tensor, variances: Tensor, found: Tensor) -> Tensor:
    """For N tracks `expected` (N, 3) with these `variances` (N, 3), their index (N,) in `found` (M, 3), or -1."""
    spacing = typical_spacing(found)
    partners = torch.full((len(expected),), -1, device=found.device)
    if not spacing:
        return partners
    index = nearest(expected, found, 1, spacing / 2)[0][:, 0]
    misses = ((found.index_select(0, index.clamp_min(0)) - expected).square() / variances).sum(1)
    chance = 4 * math.pi / 3 * (misses**3 * variances.prod(1)).sqrt() / spacing**3
    near = (index >= 0) & (misses < _PLAIN) & (chance < _RARE)
    plain = near & (index[near].bincount(minlength=len(found))[index] == 1)
    partners = index.where(plain, partners)
    rest = (~plain).nonzero()[:, 0]
    return _extended(partners, rest, expected[rest], variances[rest].diag_embed(), found, spacing)


def link_by_neighbours(partners: Tensor, origins: Tensor, seen: Tensor, found: Tensor, prior: Prior) -> Tensor:
    """More `partners` (N,), for tracks last `seen` (N,) at `origins` (N, 3) that move as those around them just did."""
    spacing = typical_spacing(found)
    for _ in range(_PASSES):
        linked, rest = ((seen & own).nonzero()[:, 0] for own in (partners >= 0, partners < 0))
        if len(linked) < MIN_PAIRS or not len(rest):
            break
        steps, covariance = predict(prior, Pairs.between(origins, found, linked, partners[linked]), origins[rest])
        partners = _extended(partners, rest, origins[rest] + steps, covariance, found, spacing)
        if (partners[rest] >= 0).sum() < _RARE * len(linked):
            break
    return partners


def _extended(
    partners: Tensor, tracks: Tensor, expected: Tensor, covariance: Tensor, found: Tensor, spacing: float
) -> Tensor:
    """`partners` with those that `tracks` (T,) find among the particles that are still free."""
    free = torch.ones(len(found) + 1, dtype=torch.bool, device=found.device)
    free[partners] = False
    free = free[:-1].nonzero()[:, 0]
    if not len(tracks) or not len(free):
        return partners
    pairs = pair_up(expected, found[free], 0 * expected, covariance, _SURVIVING, math.inf, spacing)[0]
    return partners.scatter(0, tracks[pairs.first], free[pairs.second])
