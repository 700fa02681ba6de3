"""The twin of `tracking.smoothing.splines.fit_splines`: a banded factorisation, and the band of its inverse.

The three axes of a track lie in the first lanes of one vector.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpiv.kernels.runtime import Array, aligned, array, inline, parallel, share, threads
from torchpiv.kernels.simd import LANES, lane, load, ramp, store, total, where_less, zeros

_BAND = 5  # entries of a row, from the diagonal on
_RIGHT, _ROW = _BAND, _BAND + 1  # the slot of a row's right-hand side, and the slots in all
_POSITION, _VELOCITY, _ACCELERATION = (1 / 6, 4 / 6, 1 / 6), (-0.5, 0.0, 0.5), (1.0, -2.0, 1.0)
_JERK = -1.0, 3.0, -3.0, 1.0, 0.0


@inline
def _get(system: Array, row: int, slot: int) -> Any:
    return load(system, (row * _ROW + slot) * LANES)


@inline
def _set(system: Array, row: int, slot: int, value: Any) -> None:
    store(system, (row * _ROW + slot) * LANES, value)


@inline
def _axes(values: Array, at: int) -> Any:
    """The three values from `at` of a flat array; the last fills the spare lanes."""
    return where_less(ramp(values), 1, values[at], where_less(ramp(values), 2, values[at + 1], values[at + 2]))


@inline
def _observe(system: Array, row: int, taps: Any, weight: Any, target: Any) -> None:
    """Add the squared miss of `taps` times the coefficients from `row` on."""
    for i in range(len(taps)):
        _set(system, row + i, _RIGHT, _get(system, row + i, _RIGHT) + weight * target * taps[i])
        for j in range(i, len(taps)):
            _set(system, row + i, j - i, _get(system, row + i, j - i) + weight * (taps[i] * taps[j]))


@inline
def _invert(system: Array, size: int) -> None:
    """Replace the band by its inverse's, and the right-hand side by the solution. Zeros follow the `size` rows."""
    for i in range(size):
        pivot, right = 1 / _get(system, i, 0), _get(system, i, _RIGHT)
        for d in range(1, _BAND):
            factor = _get(system, i, d) * pivot
            for e in range(d, _BAND):
                _set(system, i + d, e - d, _get(system, i + d, e - d) - factor * _get(system, i, e))
            _set(system, i + d, _RIGHT, _get(system, i + d, _RIGHT) - factor * right)
            _set(system, i, d, factor)
        _set(system, i, 0, pivot)
    for i in range(size - 1, -1, -1):  # Takahashi's recursion
        factors = _get(system, i, 1), _get(system, i, 2), _get(system, i, 3), _get(system, i, 4)
        own, value = _get(system, i, 0), _get(system, i, _RIGHT) * _get(system, i, 0)
        for d in range(1, _BAND):
            entry = zeros(system)
            for e in range(1, _BAND):
                entry -= factors[e - 1] * _get(system, i + min(d, e), abs(d - e))
            _set(system, i, d, entry)
            own, value = own - factors[d - 1] * entry, value - factors[d - 1] * _get(system, i + d, _RIGHT)
        _set(system, i, 0, own)
        _set(system, i, _RIGHT, value)


@inline
def _posterior(system: Array, row: int, taps: Any) -> tuple[Any, Any]:
    mean = variance = zeros(system)
    for i in range(len(taps)):
        mean += _get(system, row + i, _RIGHT) * taps[i]
        for j in range(i, len(taps)):
            variance += _get(system, row + i, j - i) * (taps[i] * taps[j] * (1 + (j > i)))
    return mean, variance


@parallel
def _fit(part: int, parts: int, problem: Any, later: Any, scratch: Array, out: Any) -> None:
    (bounds, positions, weights, noise, jerks, hints, trust), system = problem, scratch[part]
    means, variances, strain, freedom = out
    begin, end = share(len(bounds) - 1, part, parts)
    for n in range(begin, end):
        first, length = bounds[n], bounds[n + 1] - bounds[n]
        start, precision = _axes(positions, 3 * first), 1 / _axes(noise, 0)
        stiffness = zeros(system) + 1 / jerks[n]
        for at in range((length + 2 + _BAND) * _ROW):
            store(system, at * LANES, zeros(system))
        for t in range(length):
            _observe(system, t, _POSITION, precision * weights[first + t], _axes(positions, 3 * (first + t)) - start)
        for t in range(length - 1):
            _observe(system, max(t - 1, 0), later if t else _JERK, stiffness, 0.0)
        for side in range(2):
            at = 12 * n + 6 * side
            _observe(system, side * (length - 1), _VELOCITY, _axes(trust, at), _axes(hints, at))
            _observe(system, side * (length - 1), _ACCELERATION, _axes(trust, at + 3), _axes(hints, at + 3))
        _invert(system, length + 2)
        for t in range(length):
            row = np.uint64(first + t)
            for order, taps in enumerate((_POSITION, _VELOCITY, _ACCELERATION)):
                mean, variance = _posterior(system, t, taps)
                mean = mean if order else mean + start
                for axis in range(3):
                    means[row, order, axis], variances[row, order, axis] = lane(mean, axis), lane(variance, axis)
        squares = doubts = zeros(system)
        for t in range(length - 1):
            mean, variance = _posterior(system, max(t - 1, 0), later if t else _JERK)
            squares, doubts = squares + mean * mean, doubts + variance
        strain[n] = total(where_less(ramp(system), 3, squares * stiffness, 0))
        freedom[n] = 3 * (length - 1) - total(where_less(ramp(system), 3, doubts * stiffness, 0))


def fit_splines(problem: Sequence[Tensor], memory: float) -> list[Tensor]:
    """The fields of a `Fit`, from those of a `Problem`."""
    flat = tuple(array(tensor).reshape(-1) for tensor in problem)
    rows, count, longest = len(flat[2]), len(flat[0]) - 1, int(np.diff(flat[0]).max(initial=0))
    later = tuple(((np.roll(_JERK, 1) - memory * np.array(_JERK)) / math.sqrt(1 - memory**2)).tolist())
    out = np.empty((rows, 3, 3)), np.empty((rows, 3, 3)), np.empty(count), np.empty(count)
    _fit(flat, later, aligned((threads(), (longest + 2 + _BAND) * _ROW * LANES), np.float64), out)
    return [torch.from_numpy(values) for values in out]
