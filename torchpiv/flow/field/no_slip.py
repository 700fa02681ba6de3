"""No-slip in the field's fit: the velocity is a smooth field times a factor that falls to 0 at the walls.

The factor is `tanh(distance / thickness)` for each wall. The layer at a wall is often thinner than the pairs are apart,
and is no eddy that the prior knows. Zeros on the surface, fitted as pairs, would slow the fluid well beyond it.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpiv.core import Pairs
from torchpiv.flow.field.kriging import krige
from torchpiv.flow.field.likelihood import others, subsample
from torchpiv.flow.field.prior import Prior
from torchpiv.walls import Walls

_THICKNESSES = [0.05 * 2 ** (k / 2) for k in range(11)]  # that are tried, in distances between pairs
_USUAL = 0.3  # the middle of those, for the walls whose turn has not come
_BAND = 2.0  # in the same unit: the pairs so near to a wall judge its thickness
_JUDGES, _NEIGHBOURS = 300, 48  # with fewer neighbours, they favour thicker layers than suit the whole fit
_LEAST_FACTOR = 0.3  # dividing by less would blow up a pair's noise


def _factor(distances: Tensor, thickness: float) -> Tensor:
    return torch.tanh(distances.clamp_min(0) / thickness)


@dataclass(frozen=True, eq=False)
class WallLayers:
    """The `thicknesses` of the layers at the parts of `walls`, in world units."""

    walls: Walls
    thicknesses: list[float]

    def factor(self, points: Tensor) -> Tensor:
        """(N,) at `points` (N, 3): 0 on and behind the walls, and 1 far from them."""
        factor = torch.ones_like(points[:, 0])
        for part, thickness in zip(self.walls.parts, self.thicknesses, strict=True):
            factor *= _factor(part.distance(points), thickness)
        return factor

    def freed(self, pairs: Pairs) -> tuple[Pairs, Tensor]:
        """The `pairs` of the smooth field, and their factors (M,). Those at and behind the walls are left out."""
        factor = self.factor(pairs.positions)
        pairs, factor = pairs[factor > _LEAST_FACTOR], factor[factor > _LEAST_FACTOR]
        return replace(pairs, displacements=pairs.displacements / factor[:, None]), factor


def _misfit(prior: Prior, pairs: Pairs, factor: Tensor, held: Tensor, neighbours: Tensor) -> Tensor:
    """The mean error of the `held` (H,) pairs, predicted from their `neighbours` (H, k) under this `factor` (M,)."""
    usable = (neighbours >= 0) & (factor[neighbours] > _LEAST_FACTOR)
    neighbours = torch.where(usable, neighbours, -1).gather(1, (~usable).byte().argsort(dim=1, stable=True))
    values, mean = pairs.displacements / factor.clamp_min(_LEAST_FACTOR)[:, None], pairs.displacements.mean(0)
    smooth = mean + krige(prior, pairs.positions[held], neighbours, pairs.positions, values - mean).mean
    return (factor[held, None] * smooth - pairs.displacements[held]).norm(dim=1).mean()


def wall_layers(walls: Walls, prior: Prior, pairs: Pairs, spacing: float) -> WallLayers:
    """The layers under which the `pairs` near each wall are best predicted from the others, `spacing` apart.

    The candidates are averaged by their likelihood, so a wall with few pairs near it gets a middling thickness.
    """
    distances = torch.stack([part.distance(pairs.positions) for part in walls.parts]) / spacing
    factors, chosen = _factor(distances, _USUAL), [_USUAL] * len(distances)
    for k, own in enumerate(distances):
        near = ((own < _BAND) & (distances > 0).all(0)).nonzero()[:, 0]
        if not len(near):
            continue
        held = near[subsample(len(near), _JUDGES, near.device)]
        neighbours = others(pairs.positions[held], held, pairs.positions, _NEIGHBOURS)
        rest = torch.cat([factors[:k], factors[k + 1 :]]).prod(0)
        errors = torch.stack([_misfit(prior, pairs, rest * _factor(own, t), held, neighbours) for t in _THICKNESSES])
        weights = (-len(held) * errors.clamp_min(torch.finfo(errors.dtype).tiny).log()).softmax(0)
        chosen[k] = float((weights @ weights.new_tensor(_THICKNESSES).log()).exp())
        factors[k] = _factor(own, chosen[k])
    return WallLayers(walls, [thickness * spacing for thickness in chosen])
