"""What the optimizers share: the loop, the reason it stopped, and saving without callables."""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

Closure = Callable[[], Tensor]
Prox = Callable[[Tensor, float], Tensor]
"""`prox(x, step)` is the minimiser over y of `step * f(y) + |y - x|^2 / 2`."""
_CALLABLES = ("prox", "precondition", "closure")  # of a group


@dataclass(frozen=True)
class Solution:
    """How `Solver.minimize` ended: why, after how many steps, and at which `progress`, if that was checked."""

    reason: Literal["converged", "step limit"]
    steps: int
    progress: float | None


class Solver(torch.optim.Optimizer):
    """An optimizer that can also run its own loop.

    A closure returns the energy and does not call `backward`: the optimizer takes the gradients
    that it needs from autograd and leaves `.grad` alone. Frozen parameters stay as they are.
    """

    # torch wraps this method in a guard for its compiler, whose import would add seconds to every run.
    add_param_group = inspect.unwrap(torch.optim.Optimizer.add_param_group)

    def __getstate__(self) -> dict[str, Any]:
        # torch keeps only its own three attributes in a copy. A scheduler may have put a wrapper in `step`.
        return {name: value for name, value in vars(self).items() if not name.startswith("_") and name != "step"}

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
        saved["param_groups"] = [{k: v for k, v in g.items() if k not in _CALLABLES} for g in saved["param_groups"]]
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore a state, keeping the proxes that this optimizer was built with."""
        kept = [{key: group[key] for key in _CALLABLES if key in group} for group in self.param_groups]
        super().load_state_dict(state_dict)
        for group, own in zip(self.param_groups, kept, strict=True):
            group.update(own)


def is_frozen(x: Tensor) -> bool:
    """For a method that needs no gradients, where a plain tensor without `requires_grad` is a variable too."""
    return isinstance(x, torch.nn.Parameter) and not x.requires_grad


def value_and_gradients(closure: Closure | None, params: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """The closure's energy and its gradient in each of `params`."""
    if closure is None:
        raise ValueError("this optimizer needs a closure that returns the energy")
    with torch.enable_grad():
        energy = closure()
        return energy.detach(), list(torch.autograd.grad(energy, params, materialize_grads=True)) if params else []


def require_finite(energy: float) -> None:
    """Stop at an energy from which there is no way on."""
    if not math.isfinite(energy):
        raise FloatingPointError(f"the energy is {energy}; check its inputs for NaN and infinity")


def dots(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    """The inner product of two lists of tensors, in float64. It stays on their device, so nothing waits for it."""
    return torch.stack([torch.dot(a.flatten(), b.flatten()).double() for a, b in zip(first, second, strict=True)]).sum()
