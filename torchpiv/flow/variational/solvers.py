"""Minimising one warp's convex cost plus the regularizer."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from torchpiv.core.backend import fused
from torchpiv.errors import InputError
from torchpiv.flow.variational.costs import Cost
from torchpiv.flow.variational.implicit import Implicit
from torchpiv.flow.variational.regularizer import QuadraticRegularizer
from torchpiv.flow.variational.settings import VariationalSettings
from torchpiv.optim import FISTA, ChambollePock, Composite
from torchpiv.optim.chambolle_pock import primal_dual_step

_TAU = 0.3
Packed = Callable[[float], tuple[Tensor, Tensor, float]]


def _step(optimizer: ChambollePock | None, x: Tensor, y: Tensor, cost: Cost) -> tuple[Tensor, Tensor]:
    assert optimizer is not None
    group = optimizer.param_groups[0]
    return primal_dual_step(x, y, optimizer.term, cost.prox, group["tau"], group["sigma"])


class WarpSolver:
    """Holds one pyramid level's displacement `v` (3, nx, ny, nz), in cells, and its dual variables."""

    def __init__(self, v: Tensor, settings: VariationalSettings) -> None:
        self.v = v.contiguous()
        self.regularizer = settings.regularizer or QuadraticRegularizer(settings.alpha)
        self.optimizer, self._own = None, self.v.detach()
        if settings.solver == "primal-dual":
            assert isinstance(self.regularizer, Composite)
            self.optimizer = ChambollePock([self._own], self.regularizer, tau=_TAU)
        self.dual = None
        if type(self.regularizer) is QuadraticRegularizer:  # its operator would take twice the memory for a moment
            self.dual = v.new_zeros(10, *v.shape[1:])
        elif isinstance(self.regularizer, Composite):
            self.dual = torch.zeros_like(self.regularizer.operator(self.v))
        self.fusable = fused(v) and type(self.regularizer) is QuadraticRegularizer

    def _fused_primal_dual(self, packed: Packed, x: Tensor, y: Tensor, tau: float, sigma: float) -> None:
        from torchpiv.kernels.primal_dual import step_

        assert isinstance(self.regularizer, QuadraticRegularizer)
        step_(x, y, packed(tau), tau, sigma, self.regularizer.shrinkage(sigma) if sigma else (1, 1))

    def _fused_forward_backward(self, packed: Packed, x: Tensor, step: float) -> None:
        from torchpiv.kernels.primal_dual import ascend_

        assert isinstance(self.regularizer, QuadraticRegularizer) and self.dual is not None
        ascend_(self.dual.zero_(), x, 1.0, (1.0, self.regularizer.alpha))  # the gradient is its adjoint
        self._fused_primal_dual(packed, x, self.dual, step, 0.0)

    def release(self) -> None:
        """Let go of the last cost, whose memory the next one needs."""
        if self.optimizer is not None:
            self.optimizer.param_groups[0]["prox"] = None

    def minimize(self, cost: Cost, iterations: int) -> None:
        """Advance `v`."""
        packed = cache(cost.packed)
        if self.optimizer is None:
            alpha = self.regularizer.alpha if type(self.regularizer) is QuadraticRegularizer else math.inf
            step = partial(self._fused_forward_backward, packed) if self.fusable else None
            x = self.v.detach().requires_grad_()
            fista = FISTA([x], cost.prox, 12 * (1 + alpha) if math.isfinite(alpha) else None, step)
            fista.minimize(lambda: self.regularizer(x), steps=iterations)
            return
        group = self.optimizer.param_groups[0]
        assert self.dual is not None
        group["prox"], self.optimizer.state[self._own]["dual"] = cost.prox, self.dual
        self.optimizer.fused = partial(self._fused_primal_dual, packed) if self.fusable else None
        self.optimizer.minimize(steps=iterations)
        self.dual, self.optimizer.fused = self.optimizer.state[self._own]["dual"], None

    def unroll(self, cost: Cost, iterations: int) -> None:
        """As `minimize`, with every iteration recorded for autograd."""
        assert self.dual is not None
        for _ in range(iterations):
            self.v, self.dual = _step(self.optimizer, self.v, self.dual, cost)

    def record_implicitly(self, cost: Cost, iterations: int) -> None:
        """As `minimize`, with a gradient for which no iteration is kept."""
        assert isinstance(cost, tuple) and self.dual is not None
        start, tensors = (self.v, self.dual), [part for part in cost if isinstance(part, Tensor)]
        kind: Any = type(cost)
        rest, step = cost[len(tensors) :], partial(_step, self.optimizer)
        if any(parameter.requires_grad for parameter in self.regularizer.parameters()):
            raise InputError('implicit gradients do not reach a regularizer\'s parameters; use gradient="unrolled"')
        with torch.no_grad():
            self._own.data = self.v.clone()  # the start may be part of a graph
            self.dual = self.dual.clone()
            self.minimize(cost, iterations)

        def again(x: Tensor, y: Tensor, *parts: Tensor) -> tuple[Tensor, Tensor]:
            return step(x, y, kind(*parts, *rest))

        self.v, self.dual = Implicit.apply(again, iterations, self._own.clone(), self.dual, *start, *tensors)

    @property
    def multiplier(self) -> Tensor | None:
        """The hard constraint's Lagrange multiplier (nx, ny, nz), if there is one."""
        hard = isinstance(self.regularizer, QuadraticRegularizer) and math.isinf(self.regularizer.alpha)
        return self.dual[9] if hard and self.dual is not None else None

    @torch.no_grad()
    def diagnostics(self) -> dict[str, float]:
        """Figures that cost about as much as ten iterations."""
        figures = {"divergence": float(QuadraticRegularizer().operator(self.v)[9].square().mean().sqrt())}
        if type(self.regularizer).forward is not torch.nn.Module.forward:
            figures["regularizer"] = float(self.regularizer(self.v)) / self.v[0].numel()
        if self.optimizer is not None and not self.v.requires_grad:
            figures["primal_residual"], figures["dual_residual"] = self.optimizer.residuals()
        return figures
