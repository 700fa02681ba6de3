"""Gradients of a warp's solution that need none of its iterates."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Step = Callable[..., tuple[Tensor, Tensor]]
"""One iteration, from the primal, the dual, and the cost's tensors."""


class Implicit(torch.autograd.Function):
    """Passes on the solution (`x`, `y`) that `iterations` of `step` reached from a start, and gives it a gradient.

    Every iteration is taken to have the Jacobian of the one at the solution, so the backward pass sums the first terms
    of the implicit function theorem's Neumann series, in the memory of one iteration. That is exact for a
    warp that has converged.
    """

    @staticmethod
    def forward(ctx: Any, step: Step, iterations: int, x: Tensor, y: Tensor, *start_and_cost: Tensor) -> Any:
        ctx.step, ctx.iterations = step, iterations
        ctx.save_for_backward(x, y, *start_and_cost[2:])
        return x.view_as(x), y.view_as(y)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        with torch.enable_grad():
            inputs = [tensor.detach().requires_grad_() for tensor in ctx.saved_tensors]
            outputs = ctx.step(*inputs)
        totals = [torch.zeros_like(tensor) for tensor in inputs[2:]]
        for _ in range(ctx.iterations):
            found = torch.autograd.grad(outputs, inputs, upstream, retain_graph=True)
            upstream = found[:2]
            for total, part in zip(totals, found[2:], strict=True):
                total += part
        return None, None, None, None, *upstream, *totals
