"""The first pairs, found without any knowledge of the flow, or from the pair of frames before."""

import math

import torch
from torch import Tensor

from torchpiv.core import Pairs
from torchpiv.flow.field.likelihood import others, subsample
from torchpiv.neighbors import nearest
from torchpiv.neighbors.claims import claim
from torchpiv.neighbors.spacing import typical_spacing

_COMPANIONS = 10
_STRAINS = (0.004, 0.012, 0.035, 0.09, 0.18)  # how far companions may stray, over their distance
_LOST = 0.3  # the share of companions expected to have no partner
_EVIDENCE = 4.0  # log-odds over chance, after allowing for the number of candidates
_SEARCHES = ((8, 3000), (48, 2000), (300, 600), (2000, 200))  # candidates for each particle; particles tried
_CLOSE = 0.12  # spacings, within which under 1% of guesses meet a particle by chance
_ENOUGH = 0.2  # the share of tried particles that must find a partner before the range stops growing


def seed_pairs(first: Tensor, second: Tensor, reach: float = math.inf) -> Pairs:
    """Pairs between some of `first` (N, 3) and `second`, at most `reach` apart.

    A displacement is credible if it also carries the particle's neighbours onto particles. The range
    searched grows, up to about eight particle spacings, until many particles find such a one.
    """
    none = torch.zeros(0, dtype=torch.long, device=first.device)
    best, best_share = Pairs.between(first, second, none, none), 0.0
    if min(len(first), len(second)) < 4:
        return best
    for candidates, samples in _SEARCHES:
        tried = subsample(len(first), samples, first.device)
        found = _coherent(_vote(first, second, tried, min(candidates, len(second)), reach))
        share = len(found) / len(tried)
        # By chance, at most exp(-_EVIDENCE) of the particles pass, and those do not agree with each other.
        if share > max(1.2 * best_share, 0.03) and len(found) >= 4:
            best, best_share = found, share
        if best_share > _ENOUGH or candidates >= len(second):
            break
    return best


def carried_pairs(first: Tensor, second: Tensor, origins: Tensor, steps: Tensor) -> Pairs | None:
    """The pairs that particles at `origins` (M, 3) form if they repeat their `steps`; None unless most do.

    Pairs picked by a smooth guess agree with each other even when they are chance, hence the high bar.
    """
    radius = _CLOSE * typical_spacing(second)
    if not radius or len(origins) < 4:
        return None
    a, (b, misses) = nearest(origins, first, 1, radius)[0], nearest(origins + steps, second, 1, radius)
    hits = ((a >= 0) & (b >= 0))[:, 0].nonzero()[:, 0]
    hits = hits[claim(torch.cat([a, b], 1)[hits], misses[hits, 0])]
    return Pairs.between(first, second, a[hits, 0], b[hits, 0]) if len(hits) > max(0.5 * len(origins), 4) else None


def _vote(first: Tensor, second: Tensor, tried: Tensor, count: int, reach: float) -> Pairs:
    """For each of `tried`, the one of its `count` nearest in `second` that its neighbours agree on."""
    starts = first[tried]
    candidates = nearest(starts, second, count, reach)[0]
    companions = others(starts, tried, first, min(_COMPANIONS, len(first) - 1))
    offsets = first[companions] - starts[:, None]
    spacing = typical_spacing(second) or 1.0
    # Chance meetings are likelier where particles cluster.
    crowd = nearest(starts, second, min(20, len(second)))[1]
    local = (4 * math.pi / 3 / crowd.shape[1]) ** (1 / 3) * crowd[:, -1].clamp(spacing / 100, 2 * spacing)
    landings = second[candidates][:, :, None] + offsets[:, None]
    misses = nearest(landings.view(-1, 3), second, 1, 0.7 * spacing)[1].view(landings.shape[:3])
    misses = (misses / local[:, None, None]).float().square()
    apart = (offsets.norm(dim=2) / local[:, None]).clamp_min(0.7).float()[:, None]
    fits = []
    for strain in _STRAINS:
        variance = (strain * apart) ** 2
        odds = torch.exp((-0.5 * misses / variance).clamp_min(-30)) / (2 * math.pi * variance) ** 1.5
        fits.append((_LOST + (1 - _LOST) * odds).log().sum(2))
    scores = torch.stack(fits).logsumexp(0).masked_fill(candidates < 0, -math.inf) - math.log(len(_STRAINS))
    top, place = scores.topk(2, dim=1)
    sure = (top[:, 0] > _EVIDENCE + math.log(count)) & (top[:, 0] > top[:, 1] + 3)
    partners = candidates.gather(1, place[:, :1])[sure]
    kept = claim(partners, -top[sure, 0].double())
    return Pairs.between(first, second, tried[sure][kept], partners[kept, 0])


def _coherent(pairs: Pairs) -> Pairs:
    """The pairs that pass a median test against their neighbours; none if neighbours do not agree."""
    if len(pairs) < 4:
        return pairs[:0]
    own = torch.arange(len(pairs), device=pairs.first.device)
    near = pairs.displacements[others(pairs.positions, own, pairs.positions, min(10, len(pairs) - 1))]
    median = near.median(1).values
    deviation = (pairs.displacements - median).norm(dim=1)
    scatter = (near - median[:, None]).norm(dim=2).median(1).values
    return pairs[deviation <= 3 * scatter + deviation.median()]
