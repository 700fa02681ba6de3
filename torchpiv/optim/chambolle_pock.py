"""The primal-dual method of Chambolle and Pock."""

import math
from collections.abc import Callable, Iterable
from itertools import filterfalse
from typing import Any

import torch
from torch import Tensor, nn

from torchpiv.optim.base import Closure, Prox, Solver, is_frozen

FusedStep = Callable[[Tensor, Tensor, float, float], None]
"""`step(x, y, tau, sigma)` does a whole iteration in place."""


class Composite(nn.Module):
    """An energy `F(K x)` with K linear and F convex.

    A subclass gives `operator` and `dual_prox`, and `forward` if the value is wanted. The adjoint and
    the norm of K have defaults that a subclass may replace by closed forms.
    """

    def operator(self, x: Tensor) -> Tensor:
        """K x."""
        raise NotImplementedError

    def dual_prox(self, y: Tensor, step: float) -> Tensor:
        """The prox of F's convex conjugate."""
        raise NotImplementedError

    def adjoint(self, y: Tensor, like: Tensor) -> Tensor:
        """The transpose of K applied to `y`, shaped as `like`; from autograd."""
        keep = torch.is_grad_enabled()
        with torch.enable_grad():
            x = torch.zeros_like(like, requires_grad=True)
            return torch.autograd.grad(self.operator(x), x, y, create_graph=keep)[0]

    def norm(self, like: Tensor) -> float:
        """An estimate from above of K's spectral norm, by power iteration."""
        generator = torch.Generator(like.device).manual_seed(0)
        x = torch.randn(like.shape, dtype=like.dtype, device=like.device, generator=generator)
        with torch.no_grad():
            for _ in range(40):
                x = self.adjoint(self.operator(x / x.norm().clamp_min(1e-30)), like)
        return 1.05 * math.sqrt(float(x.norm())) or 1.0


def primal_dual_step(
    x: Tensor, y: Tensor, term: Composite, prox: Prox | None, tau: float, sigma: float
) -> tuple[Tensor, Tensor]:
    """One iteration of `ChambollePock` as a pure function, which autograd can unroll."""
    moved = x - tau * term.adjoint(y, x)
    moved = moved if prox is None else prox(moved, tau)
    return moved, term.dual_prox(y + sigma * term.operator(2 * moved - x), sigma)


class ChambollePock(Solver):
    """Minimise `F(K x) + G(x)` for convex F and G, by iterating

        x' = prox_G(x - tau K^T y, tau)
        y' = prox_F*(y + sigma K (2 x' - x), sigma)

    which converges if `tau * sigma * |K|^2 <= 1` (Chambolle and Pock). Each tensor is a problem of
    its own. Its dual variable y is `state[x]["dual"]`, and carries over when G changes.

    Args:
        params: Tensors, or groups, which may set "prox", "tau" and "sigma".
        term: F and K.
        prox: The prox of G, or None for G = 0.
        tau: The primal step; by default `1 / |K|`.
        sigma: The dual step; by default the longest that converges.
        fused: Stands in for the whole iteration; the caller vouches that it is the same.
    """

    def __init__(
        self,
        params: Iterable[Tensor] | Iterable[dict[str, Any]],
        term: Composite,
        prox: Prox | None = None,
        tau: float | None = None,
        sigma: float | None = None,
        fused: FusedStep | None = None,
    ) -> None:
        self.term, self.fused = term, fused
        super().__init__(params, {"prox": prox, "tau": tau, "sigma": sigma})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add tensors, and settle their steps."""
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        if any(group[name] is not None and not group[name] > 0 for name in ("tau", "sigma")):
            raise ValueError(f"tau and sigma must be above 0, not {group['tau']} and {group['sigma']}")
        norm = max(self.term.norm(x) for x in group["params"])
        group["tau"] = group["tau"] or (1 / (group["sigma"] * norm**2) if group["sigma"] else 1 / norm)
        group["sigma"] = group["sigma"] or 1 / (group["tau"] * norm**2)
        if group["tau"] * group["sigma"] * norm**2 > 1 + 1e-9:
            raise ValueError(f"tau * sigma must be at most 1 / |K|^2 = {norm**-2:.4g}")
        self.param_groups.append(group)

    def _dual(self, x: Tensor) -> Tensor:
        if "dual" not in self.state[x]:
            self.state[x]["dual"] = torch.zeros_like(self.term.operator(x)).contiguous()
        return self.state[x]["dual"]

    @torch.no_grad()
    def residuals(self) -> tuple[float, float]:
        """The largest primal and dual change that the next step would make, over its step length."""
        primal = dual = 0.0
        for group in self.param_groups:
            for x in filterfalse(is_frozen, group["params"]):
                y, tau, sigma = self._dual(x), group["tau"], group["sigma"]
                next_x, next_y = primal_dual_step(x, y, self.term, group["prox"], tau, sigma)
                primal = max(primal, float((next_x - x).abs().max()) / tau)
                dual = max(dual, float((next_y - y).abs().max()) / sigma)
        return primal, dual

    @property
    def progress(self) -> float:
        """The larger of the two `residuals`. It costs a step."""
        return max(self.residuals())

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Tensor | None:  # type: ignore[override]
        """One iteration. A `closure` is not needed; if given, its value afterwards is returned."""
        for group in self.param_groups:
            for x in filterfalse(is_frozen, group["params"]):
                y, tau, sigma = self._dual(x), group["tau"], group["sigma"]
                if self.fused is not None:
                    self.fused(x, y, tau, sigma)
                else:
                    moved, self.state[x]["dual"] = primal_dual_step(x, y, self.term, group["prox"], tau, sigma)
                    x.copy_(moved)
        return None if closure is None else closure()
