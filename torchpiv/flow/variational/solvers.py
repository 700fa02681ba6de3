"""Minimising one warp's convex cost plus the regularizer."""

import math
from functools import partial

import torch
from torch import Tensor

from torchpiv.core.backend import fused
from torchpiv.flow.variational.costs import Cost, LinearCost
from torchpiv.flow.variational.regularizer import QuadraticRegularizer
from torchpiv.flow.variational.settings import VariationalSettings
from torchpiv.optim import FISTA, ChambollePock, Composite
from torchpiv.optim.chambolle_pock import primal_dual_step

_TAU = 0.3


class WarpSolver:
    """Holds one pyramid level's displacement `v` (3, nx, ny, nz), in cells, and its dual variables.

    With `unroll`, iterations are recorded for autograd.
    """

    def __init__(self, v: Tensor, settings: VariationalSettings, unroll: bool = False) -> None:
        self.v, self.unroll = v.contiguous(), unroll
        self.regularizer = settings.regularizer or QuadraticRegularizer(settings.alpha)
        self.optimizer = None
        if settings.solver == "primal-dual":
            assert isinstance(self.regularizer, Composite)
            self.optimizer = ChambollePock([self.v.detach() if unroll else self.v], self.regularizer, tau=_TAU)
        self.dual = (
            torch.zeros_like(self.regularizer.operator(self.v)) if isinstance(self.regularizer, Composite) else None
        )
        self.fusable = fused(v) and type(self.regularizer) is QuadraticRegularizer and not unroll
        if self.fusable:
            self._ahead, self._nought = torch.empty_like(self.v), torch.zeros_like(self.v)

    def _descend(self, x: Tensor, y: Tensor, cost: Cost, tau: float) -> None:
        from torchpiv.kernels import primal_dual as kernel

        if isinstance(cost, LinearCost):
            kernel.descend_linear_(x, y, self._ahead, cost, tau)
        else:
            kernel.descend_affine_(x, y, self._ahead, cost.affine(tau), self._nought, tau)

    def _fused_primal_dual(self, cost: Cost, x: Tensor, y: Tensor, tau: float, sigma: float) -> None:
        from torchpiv.kernels.primal_dual import ascend_

        assert isinstance(self.regularizer, QuadraticRegularizer)
        self._descend(x, y, cost, tau)
        ascend_(y, self._ahead, sigma, self.regularizer.shrinkage(sigma))

    def _fused_forward_backward(self, cost: Cost, x: Tensor, step: float) -> None:
        from torchpiv.kernels.primal_dual import ascend_

        assert isinstance(self.regularizer, QuadraticRegularizer) and self.dual is not None
        ascend_(self.dual.zero_(), x, 1.0, (1.0, self.regularizer.alpha))  # the gradient is its adjoint
        self._descend(x, self.dual, cost, step)

    def minimize(self, cost: Cost, iterations: int) -> None:
        """Advance `v`."""
        if self.optimizer is None:
            alpha = self.regularizer.alpha if type(self.regularizer) is QuadraticRegularizer else math.inf
            step = partial(self._fused_forward_backward, cost) if self.fusable else None
            x = self.v.detach().requires_grad_()
            fista = FISTA([x], cost.prox, 12 * (1 + alpha) if math.isfinite(alpha) else None, step)
            fista.minimize(lambda: self.regularizer(x), steps=iterations)
            return
        group = self.optimizer.param_groups[0]
        assert self.dual is not None
        if self.unroll:
            for _ in range(iterations):
                self.v, self.dual = primal_dual_step(
                    self.v, self.dual, self.optimizer.term, cost.prox, group["tau"], group["sigma"]
                )
            return
        group["prox"], self.optimizer.state[self.v]["dual"] = cost.prox, self.dual
        self.optimizer.fused = partial(self._fused_primal_dual, cost) if self.fusable else None
        self.optimizer.minimize(steps=iterations)
        self.dual, self.optimizer.fused = self.optimizer.state[self.v]["dual"], None

    @property
    def multiplier(self) -> Tensor | None:
        """The hard constraint's Lagrange multiplier (nx, ny, nz), if there is one."""
        hard = isinstance(self.regularizer, QuadraticRegularizer) and math.isinf(self.regularizer.alpha)
        return self.dual[9].clone() if hard and self.dual is not None else None

    @torch.no_grad()
    def diagnostics(self) -> dict[str, float]:
        """Figures that cost about as much as ten iterations."""
        figures = {"divergence": float(QuadraticRegularizer().operator(self.v)[9].square().mean().sqrt())}
        if type(self.regularizer).forward is not torch.nn.Module.forward:
            figures["regularizer"] = float(self.regularizer(self.v)) / self.v[0].numel()
        if self.optimizer is not None and not self.unroll:
            figures["primal_residual"], figures["dual_residual"] = self.optimizer.residuals()
        return figures
