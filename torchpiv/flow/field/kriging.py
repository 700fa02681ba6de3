"""The displacement at a point given its nearest pairs."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.core.backend import fused
from torchpiv.flow.field.prior import Prior

_CHUNK = 2048


class Kriged(NamedTuple):
    """Gaussian predictions at M points from k neighbours each.

    Attributes:
        mean: (M, 3).
        covariance: (M, 3, 3) of the true displacement, without measurement noise.
        roughness: (M,) the neighbours' chi-squared under the prior, per degree of freedom: about 1,
            and more where the flow is livelier than the prior expects.
        weights: (M, 3, 3k), with `mean = weights @ values of the neighbours`, if asked for.
    """

    mean: Tensor
    covariance: Tensor
    roughness: Tensor
    weights: Tensor


def krige(
    prior: Prior,
    queries: Tensor,
    neighbours: Tensor,
    positions: Tensor,
    values: Tensor,
    weights: bool = False,
) -> Kriged:
    """Condition the prior at each of `queries` (M, 3) on its `neighbours` (M, k), -1 for none.

    They index `positions` (N, 3) and the zero-mean `values` (N, 3). All tensors are float64.
    """
    if fused(queries):
        from torchpiv.kernels import kriging as kernel

        parts = kernel.krige(
            prior.length, prior.variances, prior.noise, prior.potential_share,
            queries, neighbours, positions, values, weights,
        )  # fmt: skip
    else:
        chunks = zip(queries.split(_CHUNK), neighbours.split(_CHUNK), strict=True)
        solved = [_solve(prior, at, near, positions, values, weights) for at, near in chunks]
        parts = tuple(torch.cat(part) for part in zip(*solved, strict=True))
    mean, covariance, squares, gains = parts
    return Kriged(mean, covariance, squares / (3 * (neighbours >= 0).sum(1)).clamp_min(1), gains)


def _solve(
    prior: Prior, queries: Tensor, neighbours: Tensor, positions: Tensor, values: Tensor, weights: bool
) -> tuple[Tensor, ...]:
    real = (neighbours >= 0).repeat_interleave(3, 1)
    offsets = positions[neighbours] - queries[:, None]
    gram = prior.covariance(offsets[:, :, None] - offsets[:, None]).transpose(2, 3).flatten(3).flatten(1, 2)
    noise = queries.new_tensor(prior.noise).repeat(neighbours.shape[1])
    gram = gram * real[:, None] * real[..., None] + torch.diag_embed(torch.where(real, noise, 1))
    cross = prior.covariance(offsets).flatten(1, 2) * real[..., None]
    data = (values[neighbours].flatten(1) * real)[..., None]
    solved = torch.cholesky_solve(torch.cat([cross, data], 2), torch.linalg.cholesky(gram))
    gains = solved[..., :3].mT
    covariance = prior.covariance(queries.new_zeros(3)) - gains @ cross
    return (
        (gains @ data)[..., 0],
        covariance,
        (data * solved[..., 3:]).sum((1, 2)),
        gains if weights else gains[..., :0],
    )


def liveliness(local: Kriged) -> Tensor:
    """How much the variance (M,) at each point exceeds the prior's, from its neighbours' roughness."""
    return 0.25 + 0.75 * local.roughness
