"""Decoys: particles matched under displaced cameras, which can only be chance.

They compete with the real candidates for the same light, under the same rules. Ghosts are statistically the
same thing, so the decoys that survive say how many ghosts did, and what ghosts look like in these images.
"""

import math
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.cameras import Rig
from torchpiv.neighbors import nearest
from torchpiv.reconstruction.adaptive.views import Views
from torchpiv.reconstruction.cloud import RIGHT, WIDE, Cloud

_SHIFT = 7.0  # pixels: enough to break a match, too little to change how many peaks are in reach
_STRIPE = 5  # pixels
_COMPANIONS = 8  # whose distance says how well seeded a place is
_TRAINING = 20_000  # real candidates, at most


def decoy_shifts(rig: Rig, width: float) -> Tensor:
    """Pixels (K, 2) to add in each camera, such that no two cameras still agree on a particle."""
    jacobians = rig.jacobians(rig.probes.mean(0, keepdim=True))[:, 0]

    def miss(shifts: Tensor, cameras: list[int]) -> Tensor:
        moves, wanted = jacobians[cameras].flatten(0, 1), shifts[:, cameras].flatten(1).T
        return (wanted - moves @ torch.linalg.pinv(moves) @ wanted).T

    k, turn = (torch.arange(n, dtype=jacobians.dtype, device=jacobians.device) for n in (len(rig), 32))
    angles = (2.4 + 0.7 * turn[:, None]) * k * (k + 1) / 2 + 1.1 * turn[:, None]
    trials = miss(torch.stack([angles.cos(), angles.sin()], 2), list(range(len(rig)))).view(len(turn), -1, 2)
    trials /= trials.square().sum(2).mean(1).sqrt()[:, None, None]
    worst = torch.stack([miss(trials, list(pair)).norm(dim=1) for pair in combinations(range(len(rig)), 2)]).amin(0)
    return trials[worst.argmax()] * _SHIFT * max(1.0, width)


def sampled(pixels: Tensor, stride: int) -> Tensor:
    """Which of `pixels` (P, 2) lie in a fixed one of every `stride` slanting stripes."""
    return ((pixels[:, 0] + 0.38 * pixels[:, 1]) / _STRIPE).floor() % stride == 0


def traits(cloud: Cloud, views: Views, murk: Tensor, frame: Tensor) -> Tensor:
    """What may tell a particle from a ghost, (N, F). `murk` (K, N) is the residuals' local variance.

    `frame` (3, 3) takes positions to lengths in pixels.
    """
    seen, count = views.seen, views.seen.sum(0).clamp_min(1)

    def mean(values: Tensor) -> Tensor:
        return torch.where(seen, values, 0).sum(0) / count

    shares = (views.heights / cloud.intensities).clamp_min(0.03).log()
    clarity = shares + (cloud.intensities * (views.second.height / murk).sqrt()).log()
    weights = seen * (2 * shares.clamp_max(0)).exp()
    shifts = views.shifts if cloud.looks is None else views.shifts + cloud.looks[:, RIGHT:].permute(2, 0, 1)
    misses = (shifts.square().sum(2).clamp_max(4) * weights).sum(0) / weights.sum(0).clamp_min(1e-6)
    ordered = torch.where(seen, shares, 3).sort(0).values
    columns = [cloud.intensities.log(), mean(clarity), torch.where(seen, clarity, 9).amin(0), ordered[0], ordered[1]]
    columns += [mean((shares - mean(shares)) ** 2).sqrt(), (misses + 1e-3).log(), misses.sqrt(), count.to(shares.dtype)]
    if cloud.looks is not None:
        shapes = cloud.looks[:, WIDE:RIGHT].var(2).mean(1).sqrt()
        columns += [cloud.swelling.log(), shapes]
    points = cloud.positions @ frame
    real = ~cloud.decoy & (ordered[0] >= ordered[0][~cloud.decoy].quantile(0.3))
    apart, clear = (_spacing(points, *some).to(shares.dtype) for some in ((real, _COMPANIONS), (cloud.decoy, 4)))
    return torch.stack([*columns, apart, (apart - apart.median()).clamp_min(0) ** 2, clear], 1).nan_to_num()


def _spacing(points: Tensor, among: Tensor, rank: int) -> Tensor:
    """The logarithm (N,) of each point's distance to its `rank`-th nearest other one `among` (N,) them."""
    distances = nearest(points, points[among], rank + 1)[1].clamp(1, 1e6)
    return torch.where(among, distances[:, -1], distances[:, -2]).log()


def credibility(features: Tensor, decoy: Tensor, stride: int) -> Tensor:
    """(N,) the log-odds that a candidate with these `features` (N, F) is a particle rather than a ghost.

    Real candidates are particles and ghosts, and ghosts are distributed like `stride` times the decoys. So the
    odds of real against decoy are `stride * (1 + exp(score))`, and a linear score is fitted by Fisher scoring.
    Each candidate gets about the score of a fit without it, or decoys would look worse than ghosts do.
    """
    x = ((features - features.mean(0)) / (features.std(0) + 1e-3)).clamp(-5, 5).double()
    x = torch.nn.functional.pad(x, (1, 0), value=1.0)
    thinning = 1 + int((~decoy).sum()) // _TRAINING
    used = decoy | (torch.arange(len(x), device=x.device) % thinning == 0)
    rows, real, weights = x[used], (~decoy[used]).double(), x.new_zeros(x.shape[1])
    ridge = torch.cat([x.new_full((1,), 0.1), x.new_full((x.shape[1] - 1,), 2.0)])
    for _ in range(15):
        scores = rows @ weights
        share, slope = (torch.nn.functional.softplus(scores) + math.log(stride / thinning)).sigmoid(), scores.sigmoid()
        pulls, stiffness = (real - share) * slope, share * (1 - share) * slope**2
        information = (rows.T * stiffness) @ rows + ridge.diag()
        step = torch.linalg.solve(information, rows.T @ pulls - ridge * weights)
        weights += step / max(1.0, float(step.norm()))
    scores, leverage = x @ weights, (rows * torch.linalg.solve(information, rows.T).T).sum(1)
    scores[used] -= leverage * pulls / (1 - leverage * stiffness)
    return scores.to(features.dtype)


class Verdict(NamedTuple):
    """Which candidates (N,) to `keep`, and the share of the real ones among them that is `chance`."""

    keep: Tensor
    chance: float


def verdict(scores: Tensor, decoy: Tensor, stride: int, worst: float) -> Verdict:
    """Keep the best `scores` (N,), down to where a share `worst` of them are ghosts; none if chance explains all."""
    order = scores.argsort(descending=True, stable=True)
    decoys, real = decoy[order].cumsum(0).double(), (~decoy[order]).cumsum(0).double()
    gain = real - stride * decoys / worst
    last = len(gain) - 1 - int(gain.flip(0).argmax())
    found, false = float(real[last]), float(decoys[last])
    # The best of all cuts is chosen, so a short run without any decoy proves little.
    surprise = found * math.log1p(1 / stride) - false * math.log((2 + found / (1 + false)) * 2 / (1 + stride))
    if gain[last] <= 0 or surprise < min(12.0, 4 + 2 * float(decoys[-1]) ** 0.5):
        return Verdict(torch.zeros_like(decoy), 1.0)
    return Verdict(scores >= scores[order[last]], min(1.0, stride * (false + 1) / found))
