"""What the decoys say about the ghosts.

Decoys are particles matched under displaced cameras, so they can only be chance. They compete with the real
candidates for the same light, under the same rules. Ghosts are statistically the same thing, so the decoys that
survive say how many ghosts did, and what ghosts are like in these images.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_TRAINING = 20_000  # real candidates, at most; it bounds the cost


def ghost_fraction(real: int, decoys: int, stride: int) -> float:
    """The share of ghosts among so many `real` candidates, if each of the `decoys` stands for `stride`."""
    return min(1.0, stride * decoys / max(real, 1))


def log_odds(features: Tensor, decoy: Tensor, stride: int) -> Tensor:
    """(N,) the log-odds that a candidate with these `features` (N, F) is a particle rather than a ghost.

    Real candidates are particles and ghosts, and ghosts are distributed like `stride` times the decoys. So the
    odds of real against decoy are `stride * (1 + exp(score))`, and a linear score is fitted by Fisher scoring.
    Each candidate gets about the score of a fit without it, or decoys would score worse than ghosts do.
    """
    x = ((features - features.mean(0)) / (features.std(0) + 1e-3)).clamp(-5, 5).double()
    x = torch.nn.functional.pad(x, (1, 0), value=1.0)
    thinning = 1 + int((~decoy).sum()) // _TRAINING
    used = decoy | (torch.arange(len(x), device=x.device) % thinning == 0)
    rows = x[used]
    real = (~decoy[used]).double()
    weights = x.new_zeros(x.shape[1])
    ridge = torch.cat([x.new_full((1,), 0.1), x.new_full((x.shape[1] - 1,), 2.0)])
    for _ in range(15):
        scores = rows @ weights
        share = (torch.nn.functional.softplus(scores) + math.log(stride / thinning)).sigmoid()
        gradients = (real - share) * scores.sigmoid()
        curvatures = share * (1 - share) * scores.sigmoid() ** 2
        information = (rows.T * curvatures) @ rows + ridge.diag()
        step = torch.linalg.solve(information, rows.T @ gradients - ridge * weights)
        weights += step / max(1.0, float(step.norm()))
    scores = x @ weights
    leverage = (rows * torch.linalg.solve(information, rows.T).T).sum(1)
    scores[used] -= leverage * gradients / (1 - leverage * curvatures)
    return scores.to(features.dtype)


class Verdict(NamedTuple):
    """Which candidates (N,) to `keep`, and the share of ghosts among the real ones of those."""

    keep: Tensor
    ghost_fraction: float


def verdict(scores: Tensor, decoy: Tensor, stride: int, worst: float) -> Verdict:
    """Keep the best `scores` (N,), down to where a share `worst` of them are ghosts; none if chance explains all.

    A score of minus infinity is never kept, and one of infinity always.
    """
    order = scores.argsort(descending=True, stable=True)[: int((scores > -math.inf).sum())]
    decoys = decoy[order].cumsum(0).double()
    real = (~decoy[order]).cumsum(0).double()
    gain = real - stride * decoys / worst
    last = len(gain) - 1 - int(gain.flip(0).argmax())
    found = float(real[last])
    false = float(decoys[last])
    # The best of all cuts is chosen, so a short run without any decoy proves little.
    surprise = found * math.log1p(1 / stride) - false * math.log((2 + found / (1 + false)) * 2 / (1 + stride))
    if gain[last] <= 0 or surprise < min(12.0, 4 + 2 * float(decoys[-1]) ** 0.5):
        return Verdict(scores == math.inf, 1.0)
    return Verdict(scores >= scores[order[last]], min(1.0, stride * (false + 1) / found))
