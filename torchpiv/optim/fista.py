"""The fast iterative shrinkage-thresholding algorithm."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchpiv.optim.base import Closure, Prox, is_frozen
from torchpiv.optim.ipalm import IPALM


class FISTA(IPALM):
    """Minimise `H(x) + G(x)` for a smooth convex H and a convex G (Beck and Teboulle).

    It is `IPALM` on one block, with the inertia `(t_k - 1) / t_(k+1)`, where `t_1 = 1` and
    `t_(k+1) = (1 + sqrt(1 + 4 t_k^2)) / 2`, and with steps that never lengthen. The energy then falls
    as `1 / k^2`.

    Args:
        params: Tensors, or groups; each group is a problem of its own.
        prox: The prox of G, or None for G = 0.
        lipschitz: That of H's gradient. If it is not known, backtracking finds it.
        fused: `fused(x, step)` stands in for the gradient step and the prox, in place. Needs `lipschitz`.
    """

    lengthen = 1.0

    def __init__(
        self,
        params: Iterable[Tensor] | Iterable[dict[str, Any]],
        prox: Prox | None = None,
        lipschitz: float | None = None,
        fused: Callable[[Tensor, float], None] | None = None,
    ) -> None:
        if fused and lipschitz is None:
            raise ValueError("a fused step needs `lipschitz`, because it cannot backtrack")
        super().__init__(params, 0.0, 1.0 if lipschitz is None else lipschitz)
        self.fused = fused
        self.defaults.update(prox=prox, t=1.0, known=lipschitz is not None)
        for group in self.param_groups:
            group.update(prox=group["prox"] or prox, t=1.0, known=lipschitz is not None)

    def _tested(self, group: dict[str, Any]) -> bool:
        return not group["known"]

    def _update(self, group: dict[str, Any], closure: Closure | None) -> Tensor:
        if self.fused is None:
            energy = super()._update(group, closure)
        else:
            params = [x for x in group["params"] if not is_frozen(x)]
            self._extrapolate(group, params)
            for x in params:
                self.fused(x, 1 / group["lipschitz"])
            energy = torch.full((), math.nan, device=group["params"][0].device)
        following = (1 + math.sqrt(1 + 4 * group["t"] ** 2)) / 2
        group["inertia"], group["t"] = (group["t"] - 1) / following, following
        return energy
