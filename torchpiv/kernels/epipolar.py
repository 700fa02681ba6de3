"""The epipolar search: the twin of `reconstruction.epipolar.search`."""

import numpy as np
import torch
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, inline, parallel, share, threads
from torchpiv.kernels.simd import floor


@inline
def _mark_nearest(peaks: Array, count: int, radius: float, owner: Array) -> None:
    rows, columns = owner.shape
    for r in range(rows):
        for c in range(columns):
            owner[r, c] = -1
    for n in range(count):
        u, v = peaks[n, 0], peaks[n, 1]
        for r in range(max(0, -floor(radius - v)), min(rows - 1, floor(v + radius)) + 1):
            for c in range(max(0, -floor(radius - u)), min(columns - 1, floor(u + radius)) + 1):
                distance, rival = (c - u) ** 2 + (r - v) ** 2, owner[r, c]
                if distance <= radius * radius and (
                    rival < 0 or distance < (c - peaks[rival, 0]) ** 2 + (r - peaks[rival, 1]) ** 2
                ):
                    owner[r, c] = n


@parallel
def _mark_all(part: int, parts: int, peaks: Array, counts: Array, radius: float, owners: Array) -> None:
    for k in range(1 + part, owners.shape[0], parts):
        _mark_nearest(peaks[k], counts[k], radius, owners[k])


@inline
def _evaluate(curve: Array, k: int, t: float) -> tuple[float, float, float, float]:
    u = v = du = dv = 0.0
    for power in range(curve.shape[1] - 1, -1, -1):
        du, dv = du * t + u, dv * t + v
        u, v = u * t + curve[k, power, 0], v * t + curve[k, power, 1]
    return u, v, du, dv


@inline
def _walk(curve: Array, owner: Array, pieces: int, met: Array) -> int:
    """Collect the peaks that own the pixels along camera 1's curve; return their number."""
    rows, columns = owner.shape
    count = 0
    u0, v0, _, _ = _evaluate(curve, 1, 0.0)
    for piece in range(pieces):
        u1, v1, _, _ = _evaluate(curve, 1, (piece + 1) / pieces)
        steps = min(int(max(abs(u1 - u0), abs(v1 - v0))) + 1, rows + columns)
        du, dv = (u1 - u0) / steps, (v1 - v0) / steps
        for step in range(steps):
            u, v = u0 + (step + 0.5) * du + 0.5, v0 + (step + 0.5) * dv + 0.5
            if 0 <= u < columns and 0 <= v < rows:
                met[np.uint64(count)] = owner[np.uint32(v), np.uint32(u)]
                count += 1
        u0, v0 = u1, v1
    kept, last = 0, -1
    for m in range(count):  # a second pass, so that the cache misses above overlap
        peak = met[m]
        met[np.uint64(kept)] = peak
        kept += (peak != last) & (peak >= 0)
        last = peak if peak >= 0 else last
    return kept


@inline
def _intersect(curve: Array, lateral: Array, peaks: Array, ids: Array, t: float, out: Array) -> float:
    """Fit depth and sideways shift to the peaks `ids`; return the largest squared error."""
    tt = ta = tb = aa = ab = bb = rt = ra = rb = 0.0
    for k in range(len(ids)):
        if ids[k] >= 0:
            u, v, du, dv = _evaluate(curve, k, t)
            for axis in range(2):
                r, jt = (peaks[k, ids[k], 0] - u, du) if axis == 0 else (peaks[k, ids[k], 1] - v, dv)
                ja, jb = lateral[k, 0, axis], lateral[k, 1, axis]
                tt, ta, tb = tt + jt * jt, ta + jt * ja, tb + jt * jb
                aa, ab, bb = aa + ja * ja, ab + ja * jb, bb + jb * jb
                rt, ra, rb = rt + jt * r, ra + ja * r, rb + jb * r
    tt += 1e-9
    aa, ab, bb = aa - ta * ta / tt, ab - ta * tb / tt, bb - tb * tb / tt
    ra, rb = ra - ta * rt / tt, rb - tb * rt / tt
    a, b = (bb * ra - ab * rb) / (aa * bb - ab * ab), (aa * rb - ab * ra) / (aa * bb - ab * ab)
    t += (rt - ta * a - tb * b) / tt
    worst = squares = 0.0
    for k in range(len(ids)):
        if ids[k] >= 0:
            u, v, _, _ = _evaluate(curve, k, t)
            u += a * lateral[k, 0, 0] + b * lateral[k, 1, 0] - peaks[k, ids[k], 0]
            v += a * lateral[k, 0, 1] + b * lateral[k, 1, 1] - peaks[k, ids[k], 1]
            worst, squares = max(worst, u * u + v * v), squares + u * u + v * v
    out[0], out[1], out[2], out[3] = t, a, b, squares
    return worst


@parallel
def _search(
    part: int,
    parts: int,
    curves: Array,
    laterals: Array,
    own: Array,
    peaks: Array,
    owners: Array,
    limits: Array,
    masked: Array,
    rules: tuple[float, float, int, int, int],
    scratch: tuple[Array, Array, Array],
    results: tuple[Array, Array, Array],
) -> None:
    gate, tolerance, spare, least, pieces = rules
    cameras = owners.shape[0]
    met, ids, fit = scratch[0][part], scratch[1][part, :cameras], scratch[2][part]
    matched, fits = results[0][part], results[1][part]
    count = 0
    start, stop = share(len(curves), part, parts)
    for ray in range(start, stop):
        curve = curves[ray]
        u0, v0, _, _ = _evaluate(curve, 1, 0.0)
        u1, v1, _, _ = _evaluate(curve, 1, 1.0)
        chord = 1 / ((u1 - u0) ** 2 + (v1 - v0) ** 2 + 1e-9)
        ids[0] = own[ray]
        for m in range(_walk(curve, owners[1], pieces, met)):
            ids[1] = met[m]
            pu, pv = peaks[1, ids[1], 0], peaks[1, ids[1], 1]
            t = ((pu - u0) * (u1 - u0) + (pv - v0) * (v1 - v0)) * chord
            for _ in range(curve.shape[1] - 2):
                u, v, du, dv = _evaluate(curve, 1, t)
                t += ((pu - u) * du + (pv - v) * dv) / (du * du + dv * dv + 1e-9)
            u, v, _, _ = _evaluate(curve, 1, t)
            if not (pu - u) ** 2 + (pv - v) ** 2 <= gate * gate:
                continue
            views, missed = 2, 0
            for k in range(2, cameras):
                u, v, _, _ = _evaluate(curve, k, t)
                ids[k] = -2
                if 0.5 <= u < limits[k, 0] - 1.5 and 0.5 <= v < limits[k, 1] - 1.5:
                    peak = owners[k, np.uint32(v + 0.5), np.uint32(u + 0.5)]
                    if peak >= 0 and (peaks[k, peak, 0] - u) ** 2 + (peaks[k, peak, 1] - v) ** 2 <= gate * gate:
                        ids[k], views = peak, views + 1
                    elif not (masked.size and masked[k, np.uint32(v + 0.5), np.uint32(u + 0.5)]):
                        ids[k], missed = -1, missed + 1
                        if missed > spare:
                            break
            if missed > spare or views < least:
                continue
            if _intersect(curve, laterals[ray], peaks, ids, t, fit) < tolerance**2 and 0 <= fit[0] <= 1:
                if count < len(matched):
                    matched[count, 0] = ray
                    for k in range(cameras):
                        matched[count, k + 1] = ids[k]
                    for i in range(4):
                        fits[count, i] = fit[i]
                count += 1
    results[2][part] = count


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
    """See `reconstruction.epipolar.search`."""
    columns, rows = limits.amax(0).long().tolist()
    table = array(torch.nn.utils.rnn.pad_sequence(peaks, batch_first=True).double())
    owners = np.empty((len(peaks), rows, columns), np.int32)
    _mark_all(table, np.array([len(p) for p in peaks]), float(radius), owners)
    hidden = np.zeros((0, 0, 0), np.bool_) if masked is None else array(masked)
    inputs = array(curves), array(laterals), array(own), table, owners, array(limits), hidden
    rules = float(gate), float(tolerance), spare, least, pieces
    counts = np.zeros(threads(), np.int64)
    scratch = (  # rows are padded, so that no two threads write to one cache line
        np.empty((len(counts), pieces * (rows + columns) + 1), np.int32),
        np.empty((len(counts), len(peaks) + 32), np.int32),
        np.empty((len(counts), 32)),
    )
    room = 16 * len(curves) // len(counts) + 64
    while True:
        matched = np.empty((len(counts), room, len(peaks) + 1), np.int32)
        fits = np.empty((len(counts), room, 4))
        _search(*inputs, rules, scratch, (matched, fits, counts))
        if counts.max() <= room:
            break
        room = int(counts.max())
    found = torch.from_numpy(np.concatenate([m[:n] for m, n in zip(matched, counts, strict=True)])).long()
    fit = torch.from_numpy(np.concatenate([f[:n] for f, n in zip(fits, counts, strict=True)]))
    return found[:, 0], found[:, 1:], fit
