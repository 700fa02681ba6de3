"""Preconditioned conjugate gradients."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchpiv.optim.base import Closure, Solver, dots, require_finite, value_and_gradients


class ConjugateGradient(Solver):
    """Minimise a convex quadratic energy of all its tensors together, at one gradient a step.

    The Hessian's product with the search direction is the change of the gradient along it, which is
    exact for a quadratic. The search starts afresh when a tensor is added, frozen or thawed.

    Args:
        params: Tensors, or groups, which may set their own "precondition".
        precondition: A symmetric positive definite map of one tensor, which approximates its inverse Hessian.
    """

    def __init__(
        self,
        params: Iterable[Tensor] | Iterable[dict[str, Any]],
        precondition: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(params, {})
        self.x, self.precondition = self.param_groups[0]["params"][0], precondition or torch.clone

    def _free(self) -> list[Tensor]:
        return [x for group in self.param_groups for x in group["params"] if x.requires_grad]

    def _scaled(self, gradients: Iterable[Tensor]) -> list[Tensor]:
        groups = (group for group in self.param_groups for x in group["params"] if x.requires_grad)
        maps = (group.get("precondition", self.precondition) or torch.clone for group in groups)
        return [scale(gradient) for scale, gradient in zip(maps, gradients, strict=True)]

    @property
    def progress(self) -> float:
        """The root mean square of the gradient, in the preconditioner's metric."""
        free = self._free()
        norm = float(self.state.get(free[0], {}).get("norm", math.inf)) if free else 0.0
        return math.sqrt(norm / max(sum(x.numel() for x in free), 1))

    def _remember(self, gradients: list[Tensor], directions: list[Tensor], norm: Tensor, energy: Tensor) -> None:
        for x, gradient, direction in zip(self._free(), gradients, directions, strict=True):
            self.state[x] = {"gradient": gradient, "direction": direction, "norm": norm, "energy": energy}

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Move to the minimum along the next conjugate direction. `closure` returns the energy, and so does this."""
        free = self._free()
        if not free:
            return value_and_gradients(closure, free)[0]
        if {x for x, state in self.state.items() if "energy" in state} != set(free):
            self.state.clear()
            energy, gradients = value_and_gradients(closure, free)
            scaled = self._scaled(gradients)
            self._remember(gradients, [-part for part in scaled], dots(gradients, scaled), energy)
        gradients, directions = ([self.state[x][key] for x in free] for key in ("gradient", "direction"))
        energy = self.state[free[0]]["energy"]
        probed, changes = _along(closure, free, directions)
        changes = [moved - gradient for moved, gradient in zip(changes, gradients, strict=True)]
        figures = self.state[free[0]]["norm"], dots(directions, changes), energy + probed
        norm, bend, both = torch.stack([figure.double() for figure in figures]).tolist()
        require_finite(both)
        if norm <= 0 or bend <= 0:  # only rounding is left, unless the energy is not convex
            if bend < -1e-3 * norm and norm > torch.finfo(free[0].dtype).eps * dots(free, free):
                raise FloatingPointError("the energy curves downwards; it must be a convex quadratic")
            self._remember(gradients, directions, 0 * figures[0], energy)
            return energy
        for x, direction in zip(free, directions, strict=True):
            x.add_(direction, alpha=norm / bend)
        gradients = [old.add(change, alpha=norm / bend) for old, change in zip(gradients, changes, strict=True)]
        scaled = self._scaled(gradients)
        following, energy = dots(gradients, scaled).clamp_min(0), energy - norm**2 / (2 * bend)
        directions = [following / norm * old - part for old, part in zip(directions, scaled, strict=True)]
        self._remember(gradients, directions, following, energy)
        return energy


def _along(closure: Closure | None, params: list[Tensor], directions: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """The energy and its gradients one direction's length away."""
    starts = [x.clone() for x in params]
    for x, direction in zip(params, directions, strict=True):
        x += direction
    found = value_and_gradients(closure, params)
    for x, start in zip(params, starts, strict=True):
        x.copy_(start)
    return found
