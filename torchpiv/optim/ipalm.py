"""Inertial proximal alternating linearised minimisation."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchpiv.optim.base import Closure, Solver, dots, require_finite, value_and_gradients

_MAX_BACKTRACKS = 60
_CHECKED = 100  # steps between looks at an energy that is never tested


class IPALM(Solver):
    """Minimise `H(x_1, ..., x_n) + sum_i f_i(x_i)`, with H smooth and each f_i given by its prox.

    Each parameter group is a block. One step visits the blocks in turn:

        y = x + inertia * (x - x_previous)
        x = prox(y - grad H(y) / L, 1 / L)

    L doubles until `H(x) <= H(y) + <grad H(y), x - y> + L / 2 |x - y|^2`, and shrinks for the next
    step whenever half of it would have passed too. (Pock and Sabach's iPALM, with the
    backtracking of Beck and Teboulle.)

    Args:
        params: Tensors, or groups. A group's "prox" is None, a `prox(x, step)`, or a list with one of
            those for each of its tensors. Its "closure", if it has one, replaces the step's: the same H, which may
            save work by being differentiable in this block alone.
        inertia: From 0 up to, but not including, 1.
        lipschitz: The first L. Each group keeps its current L and its count of "backtracks".
        test_every: Test the descent condition on every n-th step only. Each test costs one energy, and is
            the only time that the host waits for a GPU.
    """

    lengthen = 0.8
    """The factor on L after a step that passed with room to spare."""

    def __init__(
        self,
        params: Iterable[Tensor] | Iterable[dict[str, Any]],
        inertia: float = math.sqrt(0.5),
        lipschitz: float = 1.0,
        test_every: int = 1,
    ) -> None:
        if not 0 <= inertia < 1:
            raise ValueError(f"inertia must be in [0, 1), not {inertia}")
        if not 0 < lipschitz < math.inf:
            raise ValueError(f"lipschitz must be finite and above 0, not {lipschitz}")
        if test_every < 1:
            raise ValueError(f"test_every must be at least 1, not {test_every}")
        settings = {"inertia": inertia, "lipschitz": lipschitz, "test_every": test_every, "prox": None}
        super().__init__(params, settings | {"steps": 0, "backtracks": 0})

    @property
    def progress(self) -> float:
        """The largest change of any entry in the last step."""
        if not self.state:
            return math.inf
        changes = [(x.detach() - state["previous"]).abs() for x, state in self.state.items() if x.numel() and state]
        return max((float(change.max()) for change in changes), default=0.0)

    def keep(self, index: Tensor) -> list[Tensor]:
        """Go on with only the entries `index` of every tensor's last axis; return the new tensors in order."""
        for group in self.param_groups:
            for place, old in enumerate(group["params"]):
                new = group["params"][place] = old.detach().index_select(-1, index).requires_grad_(old.requires_grad)
                self.state[new] = {
                    name: value.index_select(-1, index) for name, value in self.state.pop(old, {}).items()
                }
        return [x for group in self.param_groups for x in group["params"]]

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Update every block once. `closure` returns H; the result is its last computed value."""
        for group in self.param_groups:
            energy = self._update(group, group.get("closure") or closure)
        return energy

    def _tested(self, group: dict[str, Any]) -> bool:
        return group["steps"] % group["test_every"] == 0

    def _extrapolate(self, group: dict[str, Any], params: list[Tensor]) -> list[Tensor]:
        """Move to the inertial point, and return a copy of it."""
        anchors = []
        for x in set(group["params"]).difference(params):  # it is frozen, and must not be thawed with its old momentum
            self.state.pop(x, None)
        for x in params:
            anchors.append(torch.lerp(x, self.state[x].get("previous", x), -group["inertia"]))
            self.state[x]["previous"] = x.clone()
            x.copy_(anchors[-1])
        return anchors

    def _update(self, group: dict[str, Any], closure: Closure | None) -> Tensor:
        prox = group["prox"]
        proxes = prox if isinstance(prox, list | tuple) else [prox] * len(group["params"])
        proxes = [own for x, own in zip(group["params"], proxes, strict=True) if x.requires_grad]
        params = [x for x in group["params"] if x.requires_grad]
        anchors = self._extrapolate(group, params)
        energy, gradients = value_and_gradients(closure, params)
        assert closure is not None
        if not params:
            return energy
        tested = self._tested(group)
        if not tested and group["steps"] % _CHECKED == 0:
            require_finite(float(energy))
        group["steps"] += 1
        for _ in range(_MAX_BACKTRACKS):
            length = 1 / group["lipschitz"]
            for x, anchor, gradient, project in zip(params, anchors, gradients, proxes, strict=True):
                moved = anchor.add(gradient, alpha=-length)
                x.copy_(moved if project is None else project(moved, length))
            if not tested:
                return energy
            moves = [x - anchor for x, anchor in zip(params, anchors, strict=True)]
            reached = closure()
            figures = energy.double(), dots(moves, moves) / (2 * length), reached - energy - dots(gradients, moves)
            start, allowed, excess = torch.stack(figures).tolist()
            if not math.isfinite(start):
                break
            slack = 4 * torch.finfo(params[0].dtype).eps * abs(start)  # rounding must not fail the test
            if excess <= allowed + slack:
                if excess + slack < allowed / 2:
                    group["lipschitz"] *= self.lengthen
                return reached
            group["lipschitz"] *= 2
            group["backtracks"] += 1
        for x in params:
            x.copy_(self.state[x]["previous"])
        require_finite(start)
        raise FloatingPointError("no step length passes the descent test; the energy must be smooth")
