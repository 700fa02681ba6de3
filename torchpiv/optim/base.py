"""What the optimizers share: the loop, the reason it stopped, and saving without callables."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

Closure = Callable[[], Tensor]
Prox = Callable[[Tensor, float], Tensor]
"""`prox(x, step)` is the minimiser over y of `step * f(y) + |y - x|^2 / 2`."""


@dataclass(frozen=True)
class Solution:
    """How `Solver.minimize` ended: why, after how many steps, and at which `progress`, if that was checked."""

    reason: Literal["converged", "step limit"]
    steps: int
    progress: float | None


class Solver(torch.optim.Optimizer):
    """An optimizer that can also run its own loop.

    A closure returns the energy and does not call `backward`: the optimizer takes the gradients
    that it needs from autograd and leaves `.grad` alone.
    """

    # torch wraps this method in a guard for its compiler, whose import would add seconds to every run.
    add_param_group = inspect.unwrap(torch.optim.Optimizer.add_param_group)

    @property
    def progress(self) -> float:
        """A measure of the last step that falls to zero at a solution."""
        raise NotImplementedError

    def minimize(self, closure: Closure | None = None, *, steps: int, tolerance: float = 0.0) -> Solution:
        """Take up to `steps` steps; with a `tolerance`, stop once `progress` is at most that."""
        progress = None
        for step in range(1, steps + 1):
            self.step(closure)  # type: ignore[arg-type]
            if tolerance and (progress := self.progress) <= tolerance:
                return Solution("converged", step, progress)
        return Solution("step limit", steps, progress)

    def state_dict(self) -> dict[str, Any]:
        """The state without proxes, so that it loads with `torch.load(weights_only=True)`."""
        saved = super().state_dict()
        for group in saved["param_groups"]:
            group.pop("prox", None)
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore a state, keeping the proxes that this optimizer was built with."""
        proxes = [group.get("prox") for group in self.param_groups]
        super().load_state_dict(state_dict)
        for group, prox in zip(self.param_groups, proxes, strict=True):
            group["prox"] = prox


def value_and_gradients(closure: Closure | None, params: list[Tensor]) -> tuple[Tensor, tuple[Tensor, ...]]:
    """The closure's energy and its gradient in each of `params`."""
    if closure is None:
        raise ValueError("this optimizer needs a closure that returns the energy")
    with torch.enable_grad():
        energy = closure()
        if not energy.isfinite():
            raise FloatingPointError(f"the energy is {energy.item()}; check its inputs for NaN and infinity")
        return energy.detach(), torch.autograd.grad(energy, params, materialize_grads=True)


def dot(a: Tensor, b: Tensor) -> float:
    """The inner product of two tensors of one shape."""
    return float(torch.dot(a.flatten(), b.flatten()))
