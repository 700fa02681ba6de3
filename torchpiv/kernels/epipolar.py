"""The epipolar search: the twin of `reconstruction.search.epipolar.search`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, inline, parallel, share, threads
from torchpiv.kernels.simd import LANES, floor, lane, load, ramp, round_down, store, where_less, zeros

_T, _U, _V, _PLACE = range(4)  # rows of the scratch table


@inline
def _mark_nearest(peaks: Array, count: int, radius: float, top: int, bottom: int, owner: Array) -> None:
    columns = owner.shape[1]
    for r in range(top, bottom):
        line = owner[r]
        for c in range(columns):
            line[c] = -1
    for n in range(count):
        u, v = peaks[n, 0], peaks[n, 1]
        for r in range(max(top, -floor(radius - v)), min(bottom - 1, floor(v + radius)) + 1):
            for c in range(max(0, -floor(radius - u)), min(columns - 1, floor(u + radius)) + 1):
                distance, rival = (c - u) ** 2 + (r - v) ** 2, owner[r, c]
                if distance <= radius * radius and (
                    rival < 0 or distance < (c - peaks[rival, 0]) ** 2 + (r - peaks[rival, 1]) ** 2
                ):
                    owner[r, c] = n


@parallel
def _mark_all(part: int, parts: int, peaks: Array, counts: Array, radius: float, owners: Array) -> None:
    top, bottom = share(owners.shape[1], part, parts)
    for k in range(1, owners.shape[0]):
        _mark_nearest(peaks[k], counts[k], radius, top, bottom, owners[k])


@inline
def _evaluate(curve: Array, k: int, t: Any) -> tuple[Any, Any, Any, Any]:
    u = v = du = dv = t * 0
    for power in range(curve.shape[1] - 1, -1, -1):
        du, dv = du * t + u, dv * t + v
        u, v = u * t + curve[k, power, 0], v * t + curve[k, power, 1]
    return u, v, du, dv


@inline
def _pixel(u: Any, v: Any, low: float, right: float, bottom: float, k: int, shape: tuple[int, int, int]) -> Any:
    """Flat indices of the nearest pixels in camera k; 0, which no peak owns, outside the given bounds."""
    index = (round_down(v + 0.5) + k * shape[1]) * shape[2] + round_down(u + 0.5)
    index = where_less(u, low, 0, where_less(u, right, index, 0))
    return where_less(v, low, 0, where_less(v, bottom, index, 0))


@inline
def _walk(curve: Array, owners: Array, shape: tuple[int, int, int], pieces: int, places: Array, met: Array) -> int:
    """Collect the peaks that own the pixels along camera 1's curve; return their number."""
    _, rows, columns = shape
    count = 0
    u0, v0, _, _ = _evaluate(curve, 1, 0.0)
    for piece in range(pieces):
        u1, v1, _, _ = _evaluate(curve, 1, (piece + 1) / pieces)
        steps = max(min(int(max(abs(u1 - u0), abs(v1 - v0))) + 1, rows + columns), 1)
        du, dv = (u1 - u0) / steps, (v1 - v0) / steps
        for step in range(0, steps, LANES):
            along = ramp(places) + (step + 0.5)
            index = _pixel(along * du + u0, along * dv + v0, -0.5, columns - 0.5, rows - 0.5, 1, shape)
            store(places, count + step, index)
        count, u0, v0 = count + steps, u1, v1
    for m in range(count):
        met[m] = owners[np.uint64(np.int64(places[m]))]
    kept, last = 0, -1
    for m in range(count):  # a pass of its own, so that the cache misses above overlap
        peak = met[m]
        met[np.uint64(kept)] = peak
        kept += (peak != last) & (peak >= 0)
        last = peak if peak >= 0 else last
    return kept


@inline
def _approach(curve: Array, peaks: Array, ids: Array, count: int, gate: float, work: Array, alive: Array) -> int:
    """Find the depth at which the curve is closest to each peak met; list those within the gate in `alive`."""
    for m in range(count):
        work[_U, m], work[_V, m] = peaks[1, np.uint64(ids[1, m]), 0], peaks[1, np.uint64(ids[1, m]), 1]
    u0, v0, _, _ = _evaluate(curve, 1, 0.0)
    u1, v1, _, _ = _evaluate(curve, 1, 1.0)
    chord = 1 / ((u1 - u0) ** 2 + (v1 - v0) ** 2 + 1e-9)
    for m in range(0, count, LANES):
        pu, pv = load(work[_U], m), load(work[_V], m)
        t = ((pu - u0) * (u1 - u0) + (pv - v0) * (v1 - v0)) * chord
        for _ in range(curve.shape[1] - 2):
            u, v, du, dv = _evaluate(curve, 1, t)
            t += ((pu - u) * du + (pv - v) * dv) / (du * du + dv * dv + 1e-9)
        u, v, _, _ = _evaluate(curve, 1, t)
        store(work[_T], m, t)
        store(work[_PLACE], m, (pu - u) * (pu - u) + (pv - v) * (pv - v))
    kept = 0
    for m in range(count):
        alive[np.uint64(kept)], work[_T, np.uint64(kept)], ids[0, m] = m, work[_T, m], 0
        kept += work[_PLACE, m] <= gate * gate
    return kept


@inline
def _consult(curve: Array, k: int, maps: Any, rules: Any, ids: Array, count: int, work: Array, alive: Array) -> int:
    """Look up camera k's peak for each of `alive`, and keep those that may go on. `ids[0]` counts their misses."""
    (peaks, owners, shape, limits, masked), gate, spare = maps, rules[0], rules[2]
    for m in range(0, count, LANES):
        u, v, _, _ = _evaluate(curve, k, load(work[_T], m))
        store(work[_U], m, u)
        store(work[_V], m, v)
        store(work[_PLACE], m, _pixel(u, v, 0.5, limits[k, 0] - 1.5, limits[k, 1] - 1.5, k, shape))
    found = ids[-1]
    for m in range(count):
        found[m] = owners[np.uint64(np.int64(work[_PLACE, m]))]
    for m in range(count):
        peak, place = found[m], np.uint64(np.int64(work[_PLACE, m]))
        at = np.uint64(max(peak, 0))
        near = (peak >= 0) & ((peaks[k, at, 0] - work[_U, m]) ** 2 + (peaks[k, at, 1] - work[_V, m]) ** 2 <= gate**2)
        unseen = masked[place] if masked.size else False
        absent = -1 - (unseen | (place == 0))
        found[m] = absent + near * (peak - absent)
    kept = 0
    for m in range(count):
        n = np.uint64(alive[m])
        misses = ids[0, n] + (found[m] == -1)
        ids[k, n], ids[0, n] = found[m], misses
        alive[np.uint64(kept)], work[_T, np.uint64(kept)] = n, work[_T, m]
        kept += misses <= spare
    return kept


@inline
def _intersect(curve: Array, lateral: Array, targets: Array, t: Any) -> tuple[Any, Any, Any, Any, Any]:
    """Depth and sideways shifts that fit `targets` (K, 3, LANES): u, v and 1 if used; then the squared errors'
    sum and largest."""
    tt = ta = tb = aa = ab = bb = rt = ra = rb = worst = squares = zeros(targets)
    for k in range(len(targets)):
        u, v, du, dv = _evaluate(curve, k, t)
        used = load(targets, (3 * k + 2) * LANES)
        for axis in range(2):
            r, jt = load(targets, (3 * k + axis) * LANES) - (v if axis else u), (dv if axis else du) * used
            ja, jb = used * lateral[k, 0, axis], used * lateral[k, 1, axis]
            tt, ta, tb = tt + jt * jt, ta + jt * ja, tb + jt * jb
            aa, ab, bb = aa + ja * ja, ab + ja * jb, bb + jb * jb
            rt, ra, rb = rt + jt * r, ra + ja * r, rb + jb * r
    tt = 1 / (tt + 1e-9)
    aa, ab, bb = aa - ta * ta * tt, ab - ta * tb * tt, bb - tb * tb * tt
    ra, rb, per = ra - ta * rt * tt, rb - tb * rt * tt, 1 / (aa * bb - ab * ab)
    a, b = (bb * ra - ab * rb) * per, (aa * rb - ab * ra) * per
    t += (rt - ta * a - tb * b) * tt
    for k in range(len(targets)):
        u, v, _, _ = _evaluate(curve, k, t)
        u += a * lateral[k, 0, 0] + b * lateral[k, 1, 0] - load(targets, 3 * k * LANES)
        v += a * lateral[k, 0, 1] + b * lateral[k, 1, 1] - load(targets, (3 * k + 1) * LANES)
        square = (u * u + v * v) * load(targets, (3 * k + 2) * LANES)
        worst, squares = where_less(square, worst, worst, square), squares + square
    return t, a, b, squares, worst


@parallel
def _search(part: int, parts: int, rays: Any, maps: Any, rules: Any, scratch: Any, results: Any) -> None:
    """A ray's candidates pass each test together, in lists that shrink without a branch to mispredict."""
    (curves, laterals, own), (_, tolerance, _, least, pieces) = rays, rules
    peaks, owners, shape = maps[0], maps[1], maps[2]
    ids, alive, work, targets = scratch[0][part], scratch[1][part], scratch[2][part], scratch[3][part, : shape[0]]
    matched, fits, total = results[0][part], results[1][part], 0
    start, stop = share(len(curves), part, parts)
    for ray in range(start, stop):
        curve = curves[ray]
        count = _walk(curve, owners, shape, pieces, work[_PLACE], ids[1])
        count = _approach(curve, peaks, ids, count, rules[0], work, alive)
        for k in range(2, shape[0]):
            count = _consult(curve, k, maps, rules, ids, count, work, alive)
        for first in range(0, count, LANES):
            slots = min(LANES, count - first)
            for slot in range(slots):
                ids[0, alive[first + slot]] = own[ray]
                for k in range(shape[0]):
                    peak = ids[k, np.uint64(alive[first + slot])]
                    at = np.uint64(max(peak, 0))
                    targets[k, 0, slot], targets[k, 1, slot] = peaks[k, at, 0], peaks[k, at, 1]
                    targets[k, 2, slot] = peak >= 0
            t, a, b, squares, worst = _intersect(curve, laterals[ray], targets, load(work[_T], first))
            for slot in range(slots):
                row, views = np.uint64(min(total, len(matched) - 1)), 0  # the last row takes what does not fit
                matched[row, 0] = ray
                for k in range(shape[0]):
                    peak = matched[row, k + 1] = ids[k, np.uint64(alive[first + slot])]
                    views += peak >= 0
                depth = fits[row, 0] = lane(t, slot)
                fits[row, 1], fits[row, 2], fits[row, 3] = lane(a, slot), lane(b, slot), lane(squares, slot)
                total += (lane(worst, slot) < tolerance**2) & (depth >= 0) & (depth <= 1) & (views >= least)
    results[2][part] = total


def search(
    curves: Tensor,
    laterals: Tensor,
    own: Tensor,
    peaks: list[Tensor],
    limits: Tensor,
    masked: Tensor | None,
    gate: float,
    radius: float,
    tolerance: float,
    spare: int,
    least: int,
    pieces: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """See `reconstruction.search.epipolar.search`."""
    columns, rows = limits.amax(0).long().tolist()
    table = np.zeros((len(peaks), max(map(len, peaks)) + 1, 2))
    for row, view in zip(table, peaks, strict=True):
        row[: len(view)] = array(view)
    owners = np.empty((len(peaks), rows, columns), np.int32)
    owners[0, 0, 0] = -1
    _mark_all(table, np.array([len(p) for p in peaks]), float(radius), owners)
    hidden = np.zeros(0, np.bool_) if masked is None else array(masked).ravel()
    rays, maps = (
        (array(curves), array(laterals), array(own)),
        (table, owners.ravel(), owners.shape, array(limits), hidden),
    )
    rules = float(gate), float(tolerance), spare, least, pieces
    counts, longest = np.zeros(threads(), np.int64), pieces * (rows + columns) + 2 * LANES
    scratch = (  # padded, so that no two threads write to one cache line
        np.empty((len(counts), len(peaks) + 1, longest), np.int32),
        np.empty((len(counts), longest), np.int32),
        np.zeros((len(counts), 4, longest)),
        np.zeros((len(counts), len(peaks) + 1, 3, LANES)),
    )
    room = 16 * len(curves) // len(counts) + 64
    while True:
        matched = np.empty((len(counts), room + 1, len(peaks) + 1), np.int32)
        fits = np.empty((len(counts), room + 1, 4))
        _search(rays, maps, rules, scratch, (matched, fits, counts))
        if counts.max() <= room:
            break
        room = int(counts.max())
    found = torch.from_numpy(np.concatenate([m[:n] for m, n in zip(matched, counts, strict=True)])).long()
    fit = torch.from_numpy(np.concatenate([f[:n] for f, n in zip(fits, counts, strict=True)]))
    return found[:, 0], found[:, 1:], fit
