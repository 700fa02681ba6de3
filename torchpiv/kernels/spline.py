"""B-spline potentials to velocity and back: the twins of `flow.field.spline`. A vector holds two nodes."""

from typing import Any, Sequence  # noqa: UP035 (torch 2.6 knows no other spelling in a schema)

import numpy as np
import torch
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, blank, inline, operator, parallel, share
from torchpiv.kernels.simd import LANES, floor, lane, load, ramp, store, where_less, zeros

Four = tuple[float, float, float, float]


@inline
def _basis(x: float, nodes: int) -> tuple[int, Four, Four]:
    """The first of four nodes, their weights, and the weights' derivatives."""
    cell = min(max(floor(x), 1), nodes - 3)
    t = x - cell
    s = 1 - t
    weights = (s * s * s / 6, 2 / 3 - t * t * (1 + s) / 2, 2 / 3 - s * s * (1 + t) / 2, t * t * t / 6)
    return cell - 1, weights, (-s * s / 2, t * (3 * t - 4) / 2, s * (4 - 3 * s) / 2, t * t / 2)


@inline
def _by_node(like: Array, weights: Four) -> tuple[Any, Any]:
    return where_less(ramp(like), 4, weights[0], weights[1]), where_less(ramp(like), 4, weights[2], weights[3])


@inline
def _by_channel(like: Array, a: float, b: float, c: float, d: float) -> Any:
    channel = ramp(like) - where_less(ramp(like), 4, 0, 4)
    return where_less(channel, 2, where_less(channel, 1, a, b), where_less(channel, 3, c, d))


@inline
def _channel(vector: Any, index: int) -> float:
    return lane(vector, index) + lane(vector, index + 4)


@parallel
def _evaluate(part: int, parts: int, grid: Array, points: Array, out: Array) -> None:
    nx, ny, nz, _ = grid.shape
    start, stop = share(len(points), part, parts)
    for m in range(start, stop):
        i0, x, dx = _basis(points[m, 0], nx)
        j0, y, dy = _basis(points[m, 1], ny)
        k0, z, dz = _basis(points[m, 2], nz)
        (z01, z23), (dz01, dz23) = _by_node(grid, z), _by_node(grid, dz)
        by_x = by_y = by_z = zeros(grid)
        for i in range(4):
            for j in range(4):
                at = (((i0 + i) * ny + j0 + j) * nz + k0) * 4
                low, high = load(grid, at), load(grid, at + LANES)
                column = low * z01 + high * z23
                by_x += column * (dx[i] * y[j])
                by_y += column * (x[i] * dy[j])
                by_z += (low * dz01 + high * dz23) * (x[i] * y[j])
        out[m, 0] = _channel(by_y, 2) - _channel(by_z, 1) + _channel(by_x, 3)
        out[m, 1] = _channel(by_z, 0) - _channel(by_x, 2) + _channel(by_y, 3)
        out[m, 2] = _channel(by_x, 1) - _channel(by_y, 0) + _channel(by_z, 3)


@parallel
def _scatter(part: int, parts: int, vectors: Array, points: Array, grid: Array) -> None:
    """Each thread owns a slab of the grid along x."""
    nx, ny, nz, _ = grid.shape
    start, stop = share(nx, part, parts)
    for m in range(len(points)):
        i0, x, dx = _basis(points[m, 0], nx)
        if i0 + 4 <= start or i0 >= stop:
            continue
        j0, y, dy = _basis(points[m, 1], ny)
        k0, z, dz = _basis(points[m, 2], nz)
        (z01, z23), (dz01, dz23) = _by_node(grid, z), _by_node(grid, dz)
        u, v, w = vectors[m, 0], vectors[m, 1], vectors[m, 2]
        by_x, by_y = _by_channel(grid, 0.0, w, -v, u), _by_channel(grid, -w, 0.0, u, v)
        by_z = _by_channel(grid, v, -u, 0.0, w)
        for i in range(4):
            if start <= i0 + i < stop:
                for j in range(4):
                    at = (((i0 + i) * ny + j0 + j) * nz + k0) * 4
                    flat, steep = by_x * (dx[i] * y[j]) + by_y * (x[i] * dy[j]), by_z * (x[i] * y[j])
                    store(grid, at, load(grid, at) + flat * z01 + steep * dz01)
                    store(grid, at + LANES, load(grid, at + LANES) + flat * z23 + steep * dz23)


@operator("spline_evaluate")
def evaluate(coefficients: Tensor, points: Tensor) -> Tensor:
    """See `flow.field.spline.evaluate`."""
    out = blank(points.shape, points)
    _evaluate(array(coefficients), array(points), array(out))
    return out


@operator("spline_scatter")
def scatter(vectors: Tensor, points: Tensor, shape: Sequence[int]) -> Tensor:
    """See `flow.field.spline.scatter`."""
    grid = np.zeros((*shape, 4), array(points).dtype)
    _scatter(array(vectors), array(points), grid)
    return torch.from_numpy(grid)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])
    ctx.shape = list(inputs[0].shape[:3])


torch.library.register_autograd(
    evaluate,
    lambda ctx, upstream: (scatter(upstream, *ctx.saved_tensors, ctx.shape), None),
    setup_context=_remember,
)
torch.library.register_autograd(
    scatter,
    lambda ctx, upstream: (evaluate(upstream, *ctx.saved_tensors), None, None),
    setup_context=_remember,
)
