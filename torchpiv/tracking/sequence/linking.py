"""Linking tracks to the particles of a new frame."""

import math

import torch
from torch import Tensor

from torchpiv.core import Pairs
from torchpiv.flow.field.prior import Prior
from torchpiv.flow.pairing.matching import MIN_PAIRS, pair_up, predict
from torchpiv.neighbors import nearest
from torchpiv.neighbors.spacing import typical_spacing

_GATE = 9.0  # the squared Mahalanobis distance within which the nearest particle may be linked directly
_RARE = 0.01  # a negligible share of links: of false ones among the direct links, or of new ones in a pass
_SURVIVING = 0.7  # the prior probability that a track without a direct link continues
_PASSES = 3  # of `link_by_neighbours`


def link(expected: Tensor, variances: Tensor, found: Tensor) -> Tensor:
    """For N tracks `expected` (N, 3) with these `variances` (N, 3), their index (N,) in `found` (M, 3), or -1.

    A track takes its nearest particle directly if that lies within the gate, no other track takes it, and an unrelated
    particle is unlikely to be as near. The other tracks are matched by `pair_up`.
    """
    spacing = typical_spacing(found)
    if not spacing:
        return torch.full((len(expected),), -1, device=found.device)
    index = nearest(expected, found, 1, spacing / 2)[0][:, 0]
    squares = ((found.index_select(0, index.clamp_min(0)) - expected).square() / variances).sum(1)
    # The expected number of unrelated particles in the error ellipsoid that reaches the nearest one.
    unrelated = 4 * math.pi / 3 * (squares**3 * variances.prod(1)).sqrt() / spacing**3
    near = (index >= 0) & (squares < _GATE) & (unrelated < _RARE)
    direct = near & (index[near].bincount(minlength=len(found))[index] == 1)
    rest = (~direct).nonzero()[:, 0]
    return _extended(index.where(direct, -1), rest, expected[rest], variances[rest].diag_embed(), found, spacing)


def link_by_neighbours(partners: Tensor, origins: Tensor, seen: Tensor, found: Tensor, prior: Prior) -> Tensor:
    """More `partners` (N,), for tracks last `seen` (N,) at `origins` (N, 3), predicted from their linked neighbours."""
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
