"""Linear maps whose adjoints are known, as nodes of autograd's graph that keep nothing."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, apply: Map, adjoint: Map) -> Tensor:
        ctx.maps = adjoint, apply
        return apply(x)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return linear(upstream, *ctx.maps), None, None


def linear(x: Tensor, apply: Map, adjoint: Map) -> Tensor:
    """`apply(x)`, differentiable to any order."""
    return _Linear.apply(x, apply, adjoint)


def _product(matrices: Tensor, x: Tensor) -> Tensor:
    out = matrices[:, 0] * x[0]
    for column in range(1, len(x)):
        out.addcmul_(matrices[:, column], x[column])
    return out


class ModeMatrices:
    """A complex matrix for each of M modes, (A, B, M). Called, it takes (B, M) to (A, M)."""

    def __init__(self, matrices: Tensor) -> None:
        self._maps = partial(_product, matrices), partial(_product, matrices.transpose(0, 1).conj_physical())

    def __call__(self, x: Tensor) -> Tensor:
        return linear(x, *self._maps)
