"""Descriptor costs and gradients from node-particle pairs: the twin of `flow.data_term`.

A descriptor has about ten non-zero entries, so each is kept as a list: one vector for each particle.
"""

import functools
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, blank, inline, parallel, threads
from torchpiv.kernels.simd import LANES, decay, floor, lane, load, ramp, sqrt, store, total, where_less, zeros

_TABLE = 64  # cells a side in the table of candidate vertices
_RUN = 256  # nodes that a thread takes at a time


def _candidates(vertices: Array, k: int, radius: float) -> tuple[Array, Array]:
    """For each cell of the descriptor's cube, its row in a table of the vertices that can be among the k nearest."""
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
    sets = np.sort(np.where(possible, index, len(vertices)).astype(np.uint16), 1)[:, : possible.sum(1).max()]
    sets = np.ascontiguousarray(sets)
    _, first, inverse = np.unique(sets.view(f"V{sets[0].nbytes}"), return_index=True, return_inverse=True)
    rows = np.zeros(len(centres), np.uint32)
    rows[used] = inverse.ravel()
    return rows, sets[first]


@functools.lru_cache(maxsize=4)
def _layout(packed: bytes, k: int, radius: float, kind: str) -> tuple[Array, Array, Array]:
    """From (x, y, z, weight) rows: each cell's first block, its number of blocks, and the blocks.

    A block (5, LANES) holds x, y, z, weight and number of some candidates; far-off dummies fill it up.
    """
    vertices = np.frombuffer(packed).reshape(-1, 4)
    rows, sets = _candidates(vertices[:, :3], k, radius)
    sets = np.pad(sets, ((0, 0), (0, -sets.shape[1] % LANES)), constant_values=len(vertices)).reshape(
        len(sets), -1, LANES
    )
    needed = sets[:, :, 0] < len(vertices)
    counts = needed.sum(1)
    table = np.c_[np.r_[vertices, [[1e3 * radius, 0, 0, 0]]], np.arange(len(vertices) + 1)]
    blocks = np.ascontiguousarray(table[sets[needed]].transpose(0, 2, 1), kind)
    return (counts.cumsum() - counts).astype(np.uint32)[rows], counts.astype(np.uint8)[rows], blocks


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
def _closest_block(blocks: Array, first: int, count: int, x: float, y: float, z: float, out: Array) -> None:
    """Copy the `LANES` nearest candidates of several blocks to `out` (6, LANES), whose last row is scratch."""
    for b in range(first, first + count):
        for c in range(LANES):
            if blocks[b, 3, c] == 0 and b > first:
                break
            square = (x - blocks[b, 0, c]) ** 2 + (y - blocks[b, 1, c]) ** 2 + (z - blocks[b, 2, c]) ** 2
            slot = c
            if b > first:
                slot, far = 0, out[5, 0]
                for other in range(1, LANES):
                    slot, far = (other, out[5, other]) if out[5, other] > far else (slot, far)
                if square >= far:
                    continue
            for row in range(5):
                out[row, slot] = blocks[b, row, c]
            out[5, slot] = square


@inline
def _splat(near: Array, count: int, shift: Any, layout: Any, spare: Array, entries: Array, slopes: bool) -> int:
    """List the entries of the particles in `near`, less `shift`; return how many are within the radius.

    `entries[p]` (5, LANES) holds the vertices' numbers, their amounts, and those amounts' derivatives.
    """
    firsts, counts, blocks, _, k, radius = layout
    used, per, last = 0, _TABLE / (2 * radius), _TABLE - 1
    for p in range(count):
        x, y, z = near[p, 0] - shift[0], near[p, 1] - shift[1], near[p, 2] - shift[2]
        if x * x + y * y + z * z >= radius * radius:
            continue
        i, j = min(int((x + radius) * per), last), min(int((y + radius) * per), last)
        cell = np.uint64((i * _TABLE + j) * _TABLE + min(int((z + radius) * per), last))
        block = blocks[firsts[cell]]
        if counts[cell] > 1:
            _closest_block(blocks, np.int64(firsts[cell]), np.int64(counts[cell]), x, y, z, spare)
            block = spare
        dx, dy, dz = x - load(block, 0), y - load(block, LANES), z - load(block, 2 * LANES)
        squares = dx * dx + dy * dy + dz * dz
        rank = zeros(near)
        for c in range(LANES):  # of equals, the earlier comes first
            other = zeros(near) + lane(squares, c)
            rank += where_less(other, squares, 1, where_less(squares, other, 0, where_less(ramp(near), c + 1, 0, 1)))
        distance = sqrt(squares + 1e-12)
        shares = where_less(rank, k, decay(distance * 0.5), 0)
        shares = shares / total(shares)
        amounts, at = shares * load(block, 3 * LANES) * near[p, 3], used * 5 * LANES
        store(entries, at, load(block, 4 * LANES))
        store(entries, at + LANES, amounts)
        if slopes:  # moving the centre one way moves the offset the other
            half = 0.5 / distance
            dx, dy, dz = dx * half, dy * half, dz * half
            store(entries, at + 2 * LANES, amounts * (dx - total(shares * dx)))
            store(entries, at + 3 * LANES, amounts * (dy - total(shares * dy)))
            store(entries, at + 4 * LANES, amounts * (dz - total(shares * dz)))
        used += 1
    return used


@inline
def _values_at(numbers: Any, entries: Array, used: int) -> Any:
    """The listed descriptor's values at the vertices `numbers`."""
    even = odd = numbers * 0
    for q in range(used):
        for c in range(0, LANES, 2):
            a, b = numbers - entries[q, 0, c], numbers - entries[q, 0, c + 1]
            even += where_less(a * a, 0.5, entries[q, 1, c], 0)
            odd += where_less(b * b, 0.5, entries[q, 1, c + 1], 0)
    return even + odd


@inline
def _sums(own: Array, used: int, other: Array, others: int, seen: Array) -> tuple[float, float, float]:
    """A descriptor's sum, sum of squares and product with `other`. `seen[p]` keeps both at entry p."""
    plain = squared = mixed = zeros(own)
    for p in range(used):
        numbers, amounts = load(own, 5 * p * LANES), load(own, (5 * p + 1) * LANES)
        mine, theirs = _values_at(numbers, own, used), _values_at(numbers, other, others)
        store(seen, 2 * p * LANES, mine)
        store(seen, (2 * p + 1) * LANES, theirs)
        plain, squared, mixed = plain + amounts, squared + amounts * mine, mixed + amounts * theirs
    return float(total(plain)), float(total(squared)), float(total(mixed))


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
    size, radius = layout[3], layout[5]
    near, spare, entries, seen = scratch[0][part], scratch[1][part], scratch[2][part], scratch[3][part]
    costs, gradients = out
    zero = probe - probe
    for run in range(part * _RUN, len(centres), parts * _RUN):
        for node in range(run, min(run + _RUN, len(centres))):
            centre = centres[node, 0], centres[node, 1], centres[node, 2]
            gx = gy = gz = 0.0
            a, kept, count = (0.0, 0.0, 0.0), 0, 0
            # Pass 0 is the first frame, pass 1 the second, and the rest are the six probes.
            for turn in range(8 if probe else 2):
                side = min(turn, 1)
                if turn < 2:
                    count = _gather(centre, frames[side], grid, radius + probe if side else radius, near)
                axis, step = turn // 2 - 1, probe if turn % 2 else -probe
                shift = (step if axis == 0 else zero, step if axis == 1 else zero, step if axis == 2 else zero)
                own = entries[side]
                used = _splat(near, count, shift, layout, spare, own, turn == 1 and not probe)
                sums = _sums(own, used, entries[0], kept, seen)
                if turn == 0:
                    a, kept = sums, used
                    continue
                cost, by_first, by_second, constant = _cost(a, sums, size, least)
                if turn == 1:
                    costs[node] = cost
                    x = y = z = zeros(own)
                    for p in range(0 if probe else used):
                        pull = load(seen, 2 * p * LANES) * by_second + load(seen, (2 * p + 1) * LANES) * by_first
                        pull, at = pull + constant, (5 * p + 2) * LANES
                        x, y = x + pull * load(own, at), y + pull * load(own, at + LANES)
                        z += pull * load(own, at + 2 * LANES)
                    gx, gy, gz = total(x), total(y), total(z)
                else:
                    slope = cost / (2 * step)
                    gx, gy, gz = gx + slope * (axis == 0), gy + slope * (axis == 1), gz + slope * (axis == 2)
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
    table = _layout(np.c_[array(vertices.double()), array(weights.double())].tobytes(), k, float(radius), kind.str)
    # No sphere meets more cells than this, so none holds more particles than these cells can.
    most = max(
        min(len(points), int(starts.diff().max()) * (int(2 * (radius + probe) / grid[1]) + 2) ** 3)
        for points, starts in frames
    )
    shapes = (most + 8, 4), (8, LANES), (2, most + 8, 5, LANES), (most + 8, 2, LANES)
    scratch = tuple(array(centres.new_empty(parts, *shape)) for shape in shapes)
    out = blank(centres.shape[:1], centres), blank(centres.shape, centres)
    _linearize(
        nodes,
        tuple((array(points), array(starts)) for points, starts in frames),
        (grid[0], kind.type(grid[1])),
        (*table, len(vertices), k, kind.type(radius)),
        float(least),
        kind.type(probe),
        scratch,
        (array(out[0]), array(out[1])),
    )
    return out
