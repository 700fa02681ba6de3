"""Descriptor costs and gradients from node-particle pairs: the twin of `flow.variational.data_term`.

Neighbouring nodes search for their particles together, one in each lane. In a splat the lanes are the candidate
vertices, and those that are not among the nearest get a share of 0. A descriptor has about ten non-zero entries, so
each is kept as a list over a dense array of zeros.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpiv.kernels.descriptor_table import SIDE, candidates
from torchpiv.kernels.runtime import Array, aligned, array, blank, inline, parallel, threads
from torchpiv.kernels.simd import (
    LANES,
    bits_within,
    decay,
    floor,
    gather,
    lane,
    load,
    prefetch,
    sqrt,
    store,
    total,
    where_less,
    zeros,
)

_RUN = 1024  # nodes that a thread takes at a time
_SPAN = 3  # radii from a group's first node, beyond which another group starts
# A block of a splat: the amounts, the shares, and the slopes of the distances along x, y and z.
_SHARES, _SLOPES, _ENTRY = LANES, 2 * LANES, 5 * LANES


@inline
def _group(centres: Array, first: int, stop: int, reach: float, nodes: Array) -> int:
    """Put the nodes from `first` on that lie together into the columns of `nodes`, their box behind; count them."""
    count = 0
    for axis in range(3):
        store(nodes, axis * LANES, zeros(nodes) + 1e15)
        nodes[3, axis] = nodes[3, 3 + axis] = centres[first, axis]
    for n in range(first, min(first + LANES, stop)):
        x, y, z = (
            centres[n, 0] - centres[first, 0],
            centres[n, 1] - centres[first, 1],
            centres[n, 2] - centres[first, 2],
        )
        if count and not max(abs(x), abs(y), abs(z)) <= reach:
            break
        for axis in range(3):
            nodes[axis, count] = value = centres[n, axis]
            nodes[3, axis], nodes[3, 3 + axis] = min(nodes[3, axis], value), max(nodes[3, 3 + axis], value)
        count += 1
    return count


@inline
def _collect(nodes: Array, frame: Any, grid: Any, reach: float, members: Array, counts: Array) -> None:
    """List for each node the particles within `reach` of it."""
    (points, starts), ((nx, ny, nz), size), box = frame, grid, nodes[3]
    x, y, z = load(nodes, 0), load(nodes, LANES), load(nodes, 2 * LANES)
    for slot in range(LANES):
        counts[slot] = 0
    bottom, top = max(0, floor((box[2] - reach) / size)), min(nz, floor((box[5] + reach) / size) + 1)
    for i in range(
        max(0, floor((box[0] - reach) / size)), min(nx, floor((box[3] + reach) / size) + 1) * (bottom < top)
    ):
        for j in range(max(0, floor((box[1] - reach) / size)), min(ny, floor((box[4] + reach) / size) + 1)):
            column = (i * ny + j) * nz
            for n in range(np.uint64(starts[column + bottom]), np.uint64(starts[column + top])):
                dx, dy, dz = x - points[n, 0], y - points[n, 1], z - points[n, 2]
                bits = bits_within(dx * dx + dy * dy + dz * dz, 0, reach * reach)
                for slot in range(LANES if bits else 0):
                    members[slot, counts[slot]] = n
                    counts[slot] += bits >> slot & 1


@inline
def _offsets(blocks: Array, block: int, x: float, y: float, z: float) -> Any:
    at = block * 4 * LANES
    dx, dy, dz = x - load(blocks, at), y - load(blocks, at + LANES), z - load(blocks, at + 2 * LANES)
    return dx, dy, dz, dx * dx + dy * dy + dz * dz


@inline
def _locate(nodes: Array, shift: Any, points: Array, near: Any, layout: Any, side: Any) -> int:
    """List the offsets of a group's particles from its nodes, moved by `shift`, and their candidates; count them.

    The table is larger than the cache, so all of a group's blocks are asked for before any is used.
    """
    (members, counts, offsets), (cells, blocks, numbers, _, radius), (_, sources, bounds) = near, layout, side
    per, pairs, used = np.float32(SIDE / 2) / radius, 0, np.int64(0)
    for slot in range(LANES):
        bounds[slot] = used
        u, v, w = nodes[0, slot] + shift[0], nodes[1, slot] + shift[1], nodes[2, slot] + shift[2]
        for p in range(counts[slot]):
            n = members[slot, p]
            x, y, z = points[n, 0] - u, points[n, 1] - v, points[n, 2] - w
            if x * x + y * y + z * z < radius * radius:
                i = min(int((x + radius) * per), SIDE - 1)
                j = min(int((y + radius) * per), SIDE - 1)
                cell = cells[np.uint64((i * SIDE + j) * SIDE + min(int((z + radius) * per), SIDE - 1))]
                first, count, at = np.int64(cell >> 8), np.int64(cell & 255), np.uint64(pairs)
                for line in range(4):
                    prefetch(blocks, (2 * first + (line if count > 1 else line % 2)) * 2 * LANES)
                prefetch(numbers, first * LANES)
                offsets[at, 0], offsets[at, 1], offsets[at, 2], offsets[at, 3] = x, y, z, points[n, 3]
                sources[np.uint64(used), 0], sources[np.uint64(used), 1] = first, count
                pairs, used = pairs + 1, used + count
    bounds[LANES] = used
    return pairs


@inline
def _splat(offset: Array, layout: Any, squares: Array, side: Any, used: int) -> int:
    """Fill in a particle's blocks, which start behind the `used` ones; return how many there are then."""
    (_, blocks, _, k, _), (entries, sources, _) = layout, side
    x, y, z, amount = offset[0], offset[1], offset[2], offset[3]
    first, count = np.int64(sources[np.uint64(used), 0]), np.int64(sources[np.uint64(used), 1])
    if count == 1:  # most are, and a known count unrolls every loop
        _share(x, y, z, amount, blocks, first, 1, k, squares, entries, used)
    else:
        _share(x, y, z, amount, blocks, first, count, k, squares, entries, used)
        for b in range(1, count):
            sources[np.uint64(used + b), 0] = first + b
    return used + int(count)


@inline
def _share(
    x: float,
    y: float,
    z: float,
    amount: float,
    blocks: Array,
    first: int,
    count: int,
    k: int,
    squares: Array,
    entries: Array,
    used: int,
) -> None:
    for b in range(count):
        store(squares, b * LANES, _offsets(blocks, first + b, x, y, z)[3])
    whole = zeros(squares)
    for b in range(count):
        dx, dy, dz, own = _offsets(blocks, first + b, x, y, z)
        own, rank = load(squares, b * LANES), zeros(squares)
        for other in range(count):
            for slot in range(LANES):
                rank += where_less(zeros(squares) + squares[np.uint64(other * LANES + slot)], own, 1, 0)
        distance = sqrt(own + 1e-12)
        shares, half, at = where_less(rank, k, decay(distance * 0.5), 0), 0.5 / distance, (used + b) * _ENTRY
        whole += shares
        store(entries, at + _SHARES, shares)
        store(entries, at + _SLOPES, dx * half)
        store(entries, at + _SLOPES + LANES, dy * half)
        store(entries, at + _SLOPES + 2 * LANES, dz * half)
    scale = np.float32(1) / total(whole)
    for b in range(count):
        at = (used + b) * _ENTRY
        shares = load(entries, at + _SHARES) * scale
        store(entries, at + _SHARES, shares)
        store(entries, at, shares * load(blocks, ((first + b) * 4 + 3) * LANES) * amount)


@inline
def _add(side: Any, slot: int, numbers: Array, dense: Array, sign: float) -> None:
    """Add a node's descriptor, times `sign`, to `dense`."""
    entries, sources, bounds = side
    for e in range(bounds[slot], bounds[slot + 1]):
        amounts, own = load(entries, e * _ENTRY) * sign, numbers[sources[e, 0]]
        for c in range(LANES):
            dense[own[c]] += lane(amounts, c)


@inline
def _clear(side: Any, slot: int, numbers: Array, dense: Array) -> None:
    for e in range(side[2][slot], side[2][slot + 1]):
        own = numbers[side[1][e, 0]]
        for c in range(LANES):
            dense[own[c]] = 0


@inline
def _sums(side: Any, slot: int, numbers: Array, dense: Array) -> tuple[float, float]:
    """A node's descriptor's sum, and its product with `dense`."""
    entries, sources, bounds = side
    plain = mixed = zeros(dense)
    for e in range(bounds[slot], bounds[slot + 1]):
        amounts = load(entries, e * _ENTRY)
        plain, mixed = plain + amounts, mixed + amounts * gather(dense, numbers[sources[e, 0]])
    return total(plain), total(mixed)


@inline
def _gradient(side: Any, slot: int, numbers: Array, dense: Any, factors: Any, squares: Array) -> Any:
    """In the centre, of a cost whose derivative in an entry is `factors` times that of both `dense` arrays, and 1."""
    entries, sources, bounds = side
    gx = gy = gz = zeros(squares)
    e = np.int64(bounds[slot])
    while e < bounds[slot + 1]:
        count, whole = np.int64(sources[e, 1]), zeros(squares)
        for b in range(count):
            own = numbers[sources[e + b, 0]]
            pull = gather(dense[1], own) * factors[1] + factors[2]
            if factors[0]:
                pull += gather(dense[0], own) * factors[0]
            pull *= load(entries, (e + b) * _ENTRY)
            store(squares, b * LANES, pull)
            whole += pull
        mean = total(whole)
        for b in range(count):  # moving the centre one way moves the offset the other
            at = (e + b) * _ENTRY
            pull = load(squares, b * LANES) - load(entries, at + _SHARES) * mean
            gx, gy = gx + pull * load(entries, at + _SLOPES), gy + pull * load(entries, at + _SLOPES + LANES)
            gz += pull * load(entries, at + _SLOPES + 2 * LANES)
        e += count
    return total(gx), total(gy), total(gz)


@inline
def _compare(a: Any, b: Any, slot: int, numbers: Array, dense: Any, size: int, least: float) -> Any:
    """Fill `dense`, and return a node's cost and the `factors` of `_gradient`. SSD needs only the difference."""
    first = dense[1] if least < 0 else dense[0]
    _add(a, slot, numbers, first, -1.0 if least < 0 else 1.0)
    _add(b, slot, numbers, dense[1], 1.0)
    (sum_a, aa), (sum_b, bb) = _sums(a, slot, numbers, first), _sums(b, slot, numbers, dense[1])
    if least < 0:
        return np.float64(bb - aa), (0.0, 2.0, 0.0)
    mean_a, mean_b = np.float64(sum_a) / size, np.float64(sum_b) / size
    ab = _sums(b, slot, numbers, first)[1] - mean_a * sum_b
    spread = aa - mean_a * sum_a
    norm = 1 / np.sqrt(spread * (bb - mean_b * sum_b) + least)
    pull = ab * spread * norm**3
    return -ab * norm, (-norm, pull, norm * mean_a - pull * mean_b)


@parallel
def _linearize(
    part: int, parts: int, centres: Array, frames: Any, grid: Any, layout: Any, how: Any, scratch: Any, out: Any
) -> None:
    (least, probe, size), (costs, gradients), numbers, radius = how, out, layout[2], layout[4]
    nodes, squares, dense = scratch[0][part], scratch[1][part], (scratch[2][part, 0], scratch[2][part, 1])
    near, zero = (scratch[3][part], scratch[4][part], scratch[8][part]), probe - probe
    a, b = (
        (scratch[5][part, 0], scratch[6][part, 0], scratch[7][part, 0]),
        (scratch[5][part, 1], scratch[6][part, 1], scratch[7][part, 1]),
    )
    for run in range(part * _RUN, len(centres), parts * _RUN):
        first, stop = run, min(run + _RUN, len(centres))
        while first < stop:
            count = _group(centres, first, stop, _SPAN * radius, nodes)
            # Turn 0 is the first frame, turn 1 the second, and the rest are the six probes.
            for turn in range(8 if probe else 2):
                frame = frames[min(turn, 1)]
                if turn < 2:
                    _collect(nodes, frame, grid, radius + probe if turn else radius, near[0], near[1])
                axis, step = turn // 2 - 1, probe if turn % 2 else -probe
                shift = step if axis == 0 else zero, step if axis == 1 else zero, step if axis == 2 else zero
                side, used = b if turn else a, 0
                for pair in range(_locate(nodes, shift, frame[0], near, layout, side)):
                    used = _splat(near[2][np.uint64(pair)], layout, squares, side, used)
                for slot in range(count if turn else 0):
                    cost, factors = _compare(a, b, slot, numbers, dense, size, least)
                    node = first + slot
                    if turn > 1:
                        gradients[node, axis] += cost / (2 * step)
                    else:
                        slopes = (zero, zero, zero) if probe else _gradient(b, slot, numbers, dense, factors, squares)
                        costs[node], (gradients[node, 0], gradients[node, 1], gradients[node, 2]) = cost, slopes
                    _clear(a, slot, numbers, dense[1] if least < 0 else dense[0])
                    _clear(b, slot, numbers, dense[1])
            first += count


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
    table = candidates(array(torch.cat([vertices, weights[:, None]], 1).double()).tobytes(), k, float(radius), kind.str)
    # No sphere meets more cells than this, so none holds more particles than these cells can.
    most = 1 + max(
        min(len(points), int(starts.diff().max()) * (int(2 * (radius + probe) / grid[1]) + 2) ** 3)
        for points, starts in frames
    )
    widest, gap = int((table[0] & 255).max()), 2 * LANES  # threads must not share a cache line
    scratch = (
        aligned((parts, 6, LANES), kind),
        aligned((parts, widest * LANES + gap), kind),
        np.zeros((parts, 2, len(vertices) + gap), kind),
        np.empty((parts, LANES, most + gap), np.uint32),
        np.empty((parts, LANES + gap), np.uint64),
        aligned((parts, 2, LANES * most * widest * _ENTRY), kind),
        np.empty((parts, 2, LANES * most * widest, 2), np.uint32),
        np.empty((parts, 2, LANES + gap), np.uint64),
        np.empty((parts, LANES * most, 4), kind),
    )
    out = blank(centres.shape[:1], centres), blank(centres.shape, centres)
    _linearize(
        nodes,
        tuple((array(points), array(starts)) for points, starts in frames),
        (grid[0], kind.type(grid[1])),
        (*table, k, kind.type(radius)),
        (float(least), kind.type(probe), len(vertices)),
        scratch,
        (array(out[0]), array(out[1])),
    )
    return out
