"""Pairing the particles of two frames: predict, pair, reject, refit, repeat."""

import math

import torch
from torch import Tensor

from torchpiv.core import Event, Pairs
from torchpiv.core.events import Callback, ignore
from torchpiv.flow.field.kriging import krige, liveliness
from torchpiv.flow.field.likelihood import NEIGHBOURS, PriorSearch, log_density, mahalanobis, others, with_noise
from torchpiv.flow.field.prior import Prior
from torchpiv.neighbors import nearest
from torchpiv.neighbors.claims import claim
from torchpiv.neighbors.spacing import typical_spacing

MIN_PAIRS = 4
_CERTAINTY = 0.8  # the least probability of an accepted pair
_MAX_PASSES = 200  # only a bound: pairs may grow into a shear layer for over 50 passes
_CANDIDATES = 5


def predict(
    prior: Prior, pairs: Pairs, points: Tensor, lead: float = 0.5, own: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The displacement (M, 3) of particles at `points` (M, 3), and its covariance with noise.

    The middle of the step is `lead` displacements ahead: 0.5 for the first frame, -0.5 for the second.
    A particle's `own` (M,) pair, if not -1, is left out.
    """
    own = torch.full((len(points),), -1, device=points.device) if own is None else own
    mean = pairs.displacements.mean(0)
    closest = others(points, own, pairs.positions - lead * pairs.displacements, 3)
    middles = points + lead * pairs.displacements[closest].mean(1)
    neighbours = others(middles, own, pairs.positions, NEIGHBOURS)
    values = pairs.displacements - mean
    # The guess of the middle is off by half its own error; a cheap solve removes most of that.
    middles = points + lead * (mean + krige(prior, middles, neighbours[:, :6], pairs.positions, values).mean)
    local = krige(prior, middles, neighbours, pairs.positions, values)
    return mean + local.mean, with_noise(prior, local) * liveliness(local)[:, None, None]


def pair_up(
    first: Tensor, second: Tensor, steps: Tensor, covariance: Tensor, paired: float, reach: float, spacing: float = 0.0
) -> tuple[Pairs, float]:
    """The pairs that are probable if particles move by about `steps` and a share `paired` has a partner.

    Belief propagation shares the candidates out, so that a particle gains from its rivals having better
    partners elsewhere. Also returns the new estimate of `paired`. `spacing` is that of all particles, if
    `second` holds only some.
    """
    landings = first + steps
    candidates = nearest(landings, second, _CANDIDATES)[0]
    ends, slots = second[candidates], candidates.clamp_min(0).flatten()
    density = log_density(ends - landings[:, None], covariance[:, None])
    density += 3 * math.log(spacing or typical_spacing(second) or 1)
    allowed = (candidates >= 0) & ((ends - first[:, None]).norm(dim=2) <= reach)
    strangers = max(1 - paired * len(first) / len(second), 0.01)
    odds = density.clamp_max(20).exp() * allowed * (paired / (1 - paired) / strangers)
    belief = odds
    for _ in range(8):
        wish = odds / (1 + belief.sum(1, keepdim=True) - belief)
        demand = odds.new_zeros(len(second)).scatter_add(0, slots, wish.flatten())
        belief = odds / (1 + demand.index_select(0, slots).view_as(wish) - wish)
    belief = belief / (1 + belief.sum(1, keepdim=True))
    best, place = belief.max(1)
    sure = (best > _CERTAINTY).nonzero()[:, 0]
    partners = candidates[sure, place[sure]]
    kept = claim(partners[:, None], -best[sure])
    return Pairs.between(first, second, sure[kept], partners[kept]), float(belief.sum(1).mean())


def grow_pairs(
    first: Tensor,
    second: Tensor,
    seeds: Pairs,
    search: PriorSearch,
    reach: float = math.inf,
    callback: Callback = ignore,
    patience: float = 5e-4,
) -> tuple[Pairs, Tensor, Prior | None]:
    """All credible pairs between `first` (N, 3) and `second`, grown from `seeds`; each one's squared
    Mahalanobis distance from what its neighbours predict; and their prior.

    Every pass pairs each particle afresh from its neighbours' pairs, never from its own, so a wrong
    pair cannot defend itself. Passes end when they gain less than the share `patience`. The prior is
    None if too few pairs hold.
    """
    pairs, partner = seeds, torch.full((len(first),), -1, device=first.device)
    steps, covariance = torch.zeros_like(first), first.new_zeros(len(first), 3, 3)
    changed, paired, counts = torch.ones_like(partner, dtype=torch.bool), 0.5, []
    first_spacing = typical_spacing(first)
    second_spacing = typical_spacing(second)
    for step in range(1, _MAX_PASSES + 1):
        if len(pairs) < MIN_PAIRS:
            break
        if changed.sum() > 0.02 * len(first):
            prior = search(pairs.positions, pairs.displacements, samples=500, steps=8)
            stale = torch.ones_like(changed)
        else:  # only the neighbours of a changed pair can change their minds
            stale = nearest(first, first[changed], 1, 1.5 * first_spacing)[0][:, 0] >= 0
        own = torch.full_like(partner, -1).scatter(0, pairs.first, torch.arange(len(pairs), device=first.device))
        steps[stale], covariance[stale] = predict(prior, pairs, first[stale], own=own[stale])
        pairs, paired = pair_up(first, second, steps, covariance, min(max(paired, 0.01), 0.99), reach, second_spacing)
        before, partner = partner, torch.full_like(partner, -1).scatter(0, pairs.first, pairs.second)
        changed = partner != before
        counts.append(len(pairs))
        callback(Event("pairs", step, None, {"pairs": len(pairs), "changed": int(changed.sum())}))
        back = max(3, step // 3)  # pairs that have been slow to grow, as into a shear layer, also pause for longer
        settled = step > back and counts[-1] <= (1 + patience) * counts[-1 - back]
        if settled or changed.sum() <= patience * len(pairs):
            break
    if len(pairs) < MIN_PAIRS:
        return pairs[:0], first[:0, 0], None
    return pairs, mahalanobis(pairs.displacements - steps[pairs.first], covariance[pairs.first])[0], prior
