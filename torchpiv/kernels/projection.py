"""Pixels that are linear in each particle's step, and their gradient: the twins of `LocalEnergy.projected`."""

from typing import Any

import torch
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, operator, parallel, share

_BLOCK = 1024  # particles whose steps stay in the cache while the cameras go by


@parallel
def _forward(part: int, parts: int, origins: Array, slopes: Array, steps: Array, out: Array) -> None:
    start, stop = share(steps.shape[1], part, parts)
    for low in range(start, stop, _BLOCK):
        high = min(low + _BLOCK, stop)
        x, y, z = steps[0, low:high], steps[1, low:high], steps[2, low:high]
        for row in range(len(out)):
            a, b, c = slopes[0, row, low:high], slopes[1, row, low:high], slopes[2, row, low:high]
            origin, pixel = origins[row, low:high], out[row, low:high]
            for n in range(high - low):
                pixel[n] = origin[n] + (a[n] * x[n] + b[n] * y[n] + c[n] * z[n])


@parallel
def _adjoint(part: int, parts: int, slopes: Array, upstream: Array, out: Array) -> None:
    start, stop = share(out.shape[1], part, parts)
    for low in range(start, stop, _BLOCK):
        high = min(low + _BLOCK, stop)
        for axis in range(3):
            total = out[axis, low:high]
            for n in range(high - low):
                total[n] = 0
            for k in range(len(upstream)):
                a, b = slopes[axis, k, 0, low:high], slopes[axis, k, 1, low:high]
                u, v = upstream[k, 0, low:high], upstream[k, 1, low:high]
                for n in range(high - low):
                    total[n] += a[n] * u[n] + b[n] * v[n]


@operator("projected")
def projected(origins: Tensor, slopes: Tensor, steps: Tensor) -> Tensor:
    """`origins` (K, 2, N) plus `slopes` (3, K, 2, N) times `steps` (3, N), differentiable in the steps."""
    out = origins.new_empty(origins.shape)
    _forward(array(origins.flatten(0, 1)), array(slopes.flatten(1, 2)), array(steps), array(out.flatten(0, 1)))
    return out


def _remember(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])


@torch.autograd.function.once_differentiable
def _backward(ctx: Any, upstream: Tensor) -> tuple[None, None, Tensor]:
    (slopes,) = ctx.saved_tensors
    out = slopes.new_empty(3, slopes.shape[3])
    _adjoint(array(slopes), array(upstream), array(out))
    return None, None, out


torch.library.register_autograd(projected, _backward, setup_context=_remember)
