"""Preconditioned conjugate gradients."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchpiv.optim.base import Closure, Solver, dot, value_and_gradients


class ConjugateGradient(Solver):
    """Minimise a convex quadratic energy of one tensor, at one gradient a step.

    The Hessian's product with the search direction is the change of the gradient along it, which is
    exact for a quadratic.

    Args:
        params: One tensor.
        precondition: A symmetric positive definite map that approximates the inverse Hessian.
    """

    def __init__(
        self,
        params: Iterable[Tensor] | Iterable[dict[str, Any]],
        precondition: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(params, {})
        tensors = [x for group in self.param_groups for x in group["params"]]
        if len(tensors) != 1:
            raise ValueError(f"params must hold exactly one tensor, not {len(tensors)}")
        self.x, self.precondition = tensors[0], precondition or torch.clone

    @property
    def progress(self) -> float:
        """The root mean square of the gradient, in the preconditioner's metric."""
        return math.sqrt(self.state[self.x].get("norm", math.inf) / max(self.x.numel(), 1))

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> None:  # type: ignore[override]
        """Move to the minimum along the next conjugate direction. `closure` returns the energy."""
        x, state = self.x, self.state[self.x]
        if not state:
            state["gradient"] = value_and_gradients(closure, [x])[1][0]
            state["direction"] = -self.precondition(state["gradient"])
            state["norm"] = -dot(state["gradient"], state["direction"])
        gradient, direction, norm = state["gradient"], state["direction"], state["norm"]
        if norm <= 0:
            return
        x += direction
        change = value_and_gradients(closure, [x])[1][0] - gradient
        x -= direction
        bend = dot(direction, change)
        if bend <= 0:  # only rounding is left, unless the energy is not convex
            if bend < -1e-3 * norm and norm > torch.finfo(x.dtype).eps * dot(x, x):
                raise FloatingPointError("the energy curves downwards; it must be a convex quadratic")
            state["norm"] = 0.0
            return
        x += norm / bend * direction
        state["gradient"] = gradient + norm / bend * change
        scaled = self.precondition(state["gradient"])
        state["norm"] = max(dot(state["gradient"], scaled), 0.0)
        state["direction"] = state["norm"] / norm * direction - scaled
