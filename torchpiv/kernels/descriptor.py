"""Descriptor costs and gradients from node-particle pairs: the twin of `flow.data_term`.

A descriptor has about ten non-zero entries, so each is kept as a list over a dense array of zeros.
"""

import functools
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, blank, inline, parallel, threads
from torchpiv.kernels.simd import LANES, decay, floor, lane, ramp, sqrt, store, total, where_less, zeros

_TABLE = 48  # cells a side in the table of candidate vertices
_RUN = 256  # nodes that a thread takes at a time


@functools.lru_cache(maxsize=4)
def _candidates(packed: bytes, k: int, radius: float, kind: str) -> tuple[Array, Array, Array]:
    """For each cell of the descriptor's cube, the vertices that can be among the k nearest, nearest first."""
    vertices = np.frombuffer(packed).reshape(-1, 3)
    cell = 2 * radius / _TABLE
    axis = (np.arange(_TABLE) + 0.5) * cell - radius
    centres = np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), -1).reshape(-1, 3)
    used = np.linalg.norm(centres, axis=1) < radius + cell
    tree, most = KDTree(vertices), 4 * k
    while True:
        most = min(most, len(vertices))
        distances, index = tree.query(centres[used], range(1, most + 1))
        possible = distances <= distances[:, k - 1 : k] + np.sqrt(3) * cell
        if most == len(vertices) or not possible[:, -1].any():
            break
        most *= 2
    # A vertex is out if k others are nearer all over the cell: the bisecting planes decide that exactly.
    for j in range(k, most):
        rows = possible[:, j].nonzero()[0]
        apart = np.abs(vertices[index[rows, :j]] - vertices[index[rows, j, None]]).sum(2)
        beaten = distances[rows, j, None] ** 2 - distances[rows, :j] ** 2 > cell * apart * 1.001
        possible[rows, j] = beaten.sum(1) < k
    counts = np.zeros(len(centres), np.int64)
    counts[used] = possible.sum(1)
    starts = np.concatenate([[0], counts.cumsum()]).astype(np.uint32)
    return starts, index[possible].astype(np.uint16), np.ascontiguousarray(vertices.astype(kind))


@inline
def _gather(centre: tuple[float, float, float], frame: Any, grid: Any, radius: float, near: Array) -> int:
    """Write the offsets and intensities of the particles within `radius` to `near`; return their number."""
    (points, starts), ((nx, ny, nz), size), (x, y, z) = frame, grid, centre
    count = 0
    bottom, top = max(0, floor((z - radius) / size)), min(nz, floor((z + radius) / size) + 1)
    if bottom < top:
        for i in range(max(0, floor((x - radius) / size)), min(nx, floor((x + radius) / size) + 1)):
            for j in range(max(0, floor((y - radius) / size)), min(ny, floor((y + radius) / size) + 1)):
                column = (i * ny + j) * nz
                for n in range(np.uint64(starts[column + bottom]), np.uint64(starts[column + top])):
                    dx, dy, dz = points[n, 0] - x, points[n, 1] - y, points[n, 2] - z
                    if dx * dx + dy * dy + dz * dz < radius * radius:
                        near[count, 0], near[count, 1], near[count, 2], near[count, 3] = (
                            dx,
                            dy,
                            dz,
                            points[n, 3],
                        )
                        count += 1
    return count


@inline
def _splat(near: Array, count: int, shift: Any, layout: Any, work: Any, dense: Array, slopes: bool) -> int:
    """Add the particles in `near`, less `shift`, to `dense`, and list the entries with their slopes.

    `entries[p]` holds, for particle p: the k amounts, and their derivatives along x, y and z.
    """
    starts, table, vertices, weights, k, radius = layout
    squares, chosen, entries = work
    used = 0
    for p in range(count):
        x, y, z = near[p, 0] - shift[0], near[p, 1] - shift[1], near[p, 2] - shift[2]
        if x * x + y * y + z * z >= radius * radius:
            continue
        per = _TABLE / (2 * radius)
        i, j, m = (
            min(int((x + radius) * per), _TABLE - 1),
            min(int((y + radius) * per), _TABLE - 1),
            min(int((z + radius) * per), _TABLE - 1),
        )
        cell = np.uint64((i * _TABLE + j) * _TABLE + m)
        begin, many = np.int64(starts[cell]), np.int64(starts[cell + np.uint64(1)] - starts[cell])
        for c in range(many):
            v = table[np.uint64(begin + c)]
            squares[c] = (x - vertices[v, 0]) ** 2 + (y - vertices[v, 1]) ** 2 + (z - vertices[v, 2]) ** 2
        mine = chosen[used]
        for c in range(k):
            mine[c] = table[np.uint64(begin + c)]
        for c in range(k, many):
            worst, far = 0, squares[0]
            for other in range(1, k):
                worst, far = (other, squares[other]) if squares[other] > far else (worst, far)
            if squares[c] < far:
                squares[worst], mine[worst] = squares[c], table[np.uint64(begin + c)]
        dx = dy = dz = scale = zeros(near)
        for c in range(k):
            v, slot = mine[c], ramp(near) - c
            slot *= slot
            dx, dy = where_less(slot, 1, x - vertices[v, 0], dx), where_less(slot, 1, y - vertices[v, 1], dy)
            dz, scale = where_less(slot, 1, z - vertices[v, 2], dz), where_less(slot, 1, weights[v], scale)
        distance = sqrt(dx * dx + dy * dy + dz * dz + 1e-12)
        shares = where_less(ramp(near), k, decay(distance * 0.5), 0)
        shares = shares / total(shares)
        amounts, at = shares * scale * near[p, 3], used * 4 * LANES
        store(entries, at, amounts)
        if slopes:  # moving the centre one way moves the offset the other
            half = 0.5 / distance
            dx, dy, dz = dx * half, dy * half, dz * half
            store(entries, at + LANES, amounts * (dx - total(shares * dx)))
            store(entries, at + 2 * LANES, amounts * (dy - total(shares * dy)))
            store(entries, at + 3 * LANES, amounts * (dz - total(shares * dz)))
        for c in range(k):
            dense[mine[c]] += lane(amounts, c)
        used += 1
    return used


@inline
def _sums(work: Any, used: int, k: int, own: Array, other: Array) -> tuple[float, float, float]:
    """Of the listed descriptor `own`: its sum, its sum of squares, and its product with `other`."""
    _, chosen, entries = work
    plain = squared = mixed = 0.0
    for p in range(used):
        for c in range(k):
            amount, v = entries[p, 0, c], chosen[p, c]
            plain, squared, mixed = plain + amount, squared + amount * own[v], mixed + amount * other[v]
    return plain, squared, mixed


@inline
def _clear(work: Any, used: int, k: int, dense: Array) -> None:
    for p in range(used):
        for c in range(k):
            dense[work[1][p, c]] = 0


@inline
def _cost(a: Any, b: Any, size: int, least: float) -> tuple[float, float, float, float]:
    """The cost, and its derivative in an entry of b as factors of that entry of a, of b, and of 1."""
    if least < 0:
        return a[1] + b[1] - 2 * b[2], -2.0, 2.0, 0.0
    aa, bb, ab = a[1] - a[0] * a[0] / size, b[1] - b[0] * b[0] / size, b[2] - a[0] * b[0] / size
    norm = 1 / np.sqrt(aa * bb + least)
    pull = ab * aa * norm**3
    return -ab * norm, -norm, pull, (norm * a[0] - pull * b[0]) / size


@parallel
def _linearize(
    part: int,
    parts: int,
    centres: Array,
    frames: Any,
    grid: Any,
    layout: Any,
    least: float,
    probe: Any,
    scratch: Any,
    out: Any,
) -> None:
    k, radius, size = layout[4], layout[5], len(layout[2])
    near, dense, squares, chosen, entries = (
        scratch[0][part],
        scratch[1][part],
        scratch[2][part],
        scratch[3][part],
        scratch[4][part],
    )
    work = ((squares, chosen[0], entries[0]), (squares, chosen[1], entries[1]))
    costs, gradients = out
    zero = probe - probe
    for run in range(part * _RUN, len(centres), parts * _RUN):
        for node in range(run, min(run + _RUN, len(centres))):
            centre = centres[node, 0], centres[node, 1], centres[node, 2]
            gx = gy = gz = 0.0
            a, kept = (0.0, 0.0, 0.0), 0
            count = 0
            # Pass 0 is the first frame, pass 1 the second, and the rest are the six probes.
            for turn in range(8 if probe else 2):
                side = min(turn, 1)
                if turn < 2:
                    count = _gather(centre, frames[side], grid, radius + probe if side else radius, near)
                axis, step = turn // 2 - 1, probe if turn % 2 else -probe
                shift = (
                    step if axis == 0 else zero,
                    step if axis == 1 else zero,
                    step if axis == 2 else zero,
                )
                used = _splat(near, count, shift, layout, work[side], dense[side], turn == 1 and not probe)
                sums = _sums(work[side], used, k, dense[side], dense[0])
                if turn == 0:
                    a, kept = sums, used
                    continue
                cost, by_first, by_second, constant = _cost(a, sums, size, least)
                if turn == 1:
                    costs[node] = cost
                    for p in range(0 if probe else used):
                        for c in range(k):
                            v = chosen[1, p, c]
                            pull = by_first * dense[0, v] + by_second * dense[1, v] + constant
                            gx, gy = gx + pull * entries[1, p, 1, c], gy + pull * entries[1, p, 2, c]
                            gz += pull * entries[1, p, 3, c]
                else:
                    slope = cost / (2 * step)
                    gx, gy, gz = gx + slope * (axis == 0), gy + slope * (axis == 1), gz + slope * (axis == 2)
                _clear(work[1], used, k, dense[1])
            _clear(work[0], kept, k, dense[0])
            gradients[node, 0], gradients[node, 1], gradients[node, 2] = gx, gy, gz


def linearize(
    centres: Tensor,
    frames: list[tuple[Tensor, Tensor]],
    grid: tuple[tuple[int, int, int], float],
    layout: tuple[Tensor, Tensor, int, float],
    least: float,
    probe: float,
) -> tuple[Tensor, Tensor]:
    """Costs and gradients in voxels. Each frame is (x, y, z, intensity) rows sorted by cell, and cell starts.

    `least` is NCC's floor, or negative for SSD.
    """
    nodes, (vertices, weights, k, radius) = array(centres), layout
    kind, parts = nodes.dtype, threads()
    table = _candidates(array(vertices.double()).tobytes(), k, float(radius), kind.str)
    # No sphere meets more cells than this, so none holds more particles than these cells can.
    most = max(
        min(len(points), int(starts.diff().max()) * (int(2 * (radius + probe) / grid[1]) + 2) ** 3)
        for points, starts in frames
    )
    scratch = (
        np.empty((parts, most + 8, 4), kind),
        np.zeros((parts, 2, len(vertices) + 32), kind),
        np.empty((parts, len(vertices) + 32), kind),
        np.empty((parts, 2, most + 8, LANES), np.uint16),
        np.empty((parts, 2, most + 8, 4, LANES), kind),
    )
    out = blank(centres.shape[:1], centres), blank(centres.shape, centres)
    _linearize(
        nodes,
        tuple((array(points), array(starts)) for points, starts in frames),
        (grid[0], kind.type(grid[1])),
        (*table, array(weights.to(centres.dtype)), k, kind.type(radius)),
        float(least),
        kind.type(probe),
        scratch,
        (array(out[0]), array(out[1])),
    )
    return out
