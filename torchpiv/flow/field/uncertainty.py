"""How far a field that was fitted to pairs can be trusted."""

import torch
from torch import Tensor

from torchpiv.core import Pairs, Volume
from torchpiv.core.field import resample
from torchpiv.flow.field.kriging import krige, liveliness
from torchpiv.flow.field.likelihood import others, subsample
from torchpiv.flow.field.prior import Prior
from torchpiv.neighbors import nearest

_LOCAL = 12  # pairs that give the standard deviation at a node


def uncertainty(
    prior: Prior, pairs: Pairs, volume: Volume, shape: tuple[int, ...], spacing: float
) -> tuple[Tensor, Tensor]:
    """Standard deviations (*shape, 3) and support (*shape), solved at every other node."""
    coarse = tuple(count // 2 + 1 for count in shape)
    nodes = volume.nodes(coarse).view(-1, 3)
    values = pairs.displacements - pairs.displacements.mean(0)
    parts = []
    for chunk in nodes.split(1 << 17):
        neighbours, distances = nearest(chunk, pairs.positions, _LOCAL)
        local = krige(prior, chunk, neighbours, pairs.positions, values)
        variance = local.covariance.diagonal(dim1=1, dim2=2).clamp_min(0) * liveliness(local)[:, None]
        parts.append(torch.cat([variance.sqrt(), distances[:, :1] / spacing], 1).float())
    fine = resample(torch.cat(parts).T.reshape(4, *coarse), shape)
    return fine[:3].movedim(0, 3), fine[3] < 1.5


def cross_validate(prior: Prior, pairs: Pairs, factors: Tensor | None = None) -> tuple[float, float]:
    """The mean error of pairs predicted from the others, and the factor on a local standard deviation.

    The field draws on all pairs, so it is surer than the few nearest alone would be. `factors` (M,) scale the errors.
    """
    held = subsample(len(pairs), 2000, pairs.positions.device)
    values = pairs.displacements - pairs.displacements.mean(0)
    neighbours = others(pairs.positions[held], held, pairs.positions, 4 * _LOCAL)
    many, few = (
        krige(prior, pairs.positions[held], n, pairs.positions, values) for n in (neighbours, neighbours[:, :_LOCAL])
    )
    wide, local = (found.covariance.diagonal(dim1=1, dim2=2).sum(1) for found in (many, few))
    errors = (many.mean - values[held]).norm(dim=1) * (1 if factors is None else factors[held])
    return float(errors.mean()), float((wide / local).median().clamp(0.25, 1).sqrt())


def shortfall(prior: Prior, misses: Tensor) -> Tensor:
    """The error (3,) of a fit that `misses` (M, 3) its own pairs by more than their noise explains.

    Where a flow is smooth and its pairs nearly exact, the solver's tolerance and not the prior limits the field.
    """
    return (misses.square().mean(0) - misses.new_tensor(prior.noise)).clamp_min(0).sqrt()
