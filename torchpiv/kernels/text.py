"""Tables as text: the twin of Python's `%g`, which would take longer than finding the particles."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, inline, parallel, share, threads

_LIMIT = 280  # the largest exponent; smaller numbers become 0
_POWERS = np.array([float(f"1e{exponent}") for exponent in range(-_LIMIT - 20, _LIMIT + 21)])
_ONE = _LIMIT + 20  # the index of 1 among those
_ZERO, _POINT, _MINUS, _PLUS, _E, _COMMA, _NEWLINE = b"0.-+e,\n"
_EXTRA = 9  # characters of a number beside its digits


@inline
def _digits(text: Array, at: int, whole: Any, count: int, point: int) -> int:
    """Write the last `count` digits of `whole`, with a point before the last `point` of them. Returns the end."""
    place = end = at + count + (point > 0)
    for i in range(count):
        if i == point > 0:
            place -= 1
            text[np.uint64(place)] = _POINT
        place, rest = place - 1, whole // np.uint64(10)
        text[np.uint64(place)], whole = np.uint64(_ZERO) + whole - rest * np.uint64(10), rest
    return end


@inline
def _number(text: Array, at: int, value: float, bits: int, digits: int, powers: Array) -> int:
    text[at], size = _MINUS, abs(value)
    if size < powers[_ONE - _LIMIT]:
        return _digits(text, at, np.uint64(0), 1, 0)
    at, exponent = at + (value < 0), (((bits >> 52) & 0x7FF) - 1023) * 315653 >> 20  # times log10(2)
    exponent += size >= powers[_ONE + exponent + 1]
    scaled = np.rint(size * powers[_ONE + digits - 1 - exponent])
    if scaled >= powers[_ONE + digits]:
        scaled, exponent = scaled / 10, exponent + 1
    whole, plain = np.uint64(scaled), -4 <= exponent < digits
    point = digits - 1 - exponent * plain
    while point and whole % np.uint64(10) == 0:
        whole, point = whole // np.uint64(10), point - 1
    at = _digits(text, at, whole, point + 1 + max(exponent, 0) * plain, point)
    if plain:
        return at
    text[at], text[at + 1] = _E, _MINUS if exponent < 0 else _PLUS
    return _digits(text, at + 2, np.uint64(abs(exponent)), 2 + (abs(exponent) > 99), 0)


@parallel
def _rows(part: int, parts: int, values: Array, bits: Array, digits: Array, powers: Array, out: Any) -> None:
    text, at = out[0][part], 0
    start, stop = share(len(values), part, parts)
    for row in range(start, stop):
        for column in range(len(digits)):
            at = _number(text, at, values[row, column], bits[row, column], digits[column], powers) + 1
            text[at - 1] = _COMMA
        text[at - 1] = _NEWLINE
    out[1][part] = at


def rows(values: Tensor, digits: Sequence[int]) -> bytes | None:
    """`values` (N, C) as lines of CSV with so many `digits`, up to 15, in each column; None if one is huge or NaN."""
    numbers, parts = array(values.double()), threads()
    if not max(numbers.max(initial=0), -numbers.min(initial=0)) < 10.0**_LIMIT:
        return None
    room = math.ceil(len(numbers) / parts + 1) * sum(own + _EXTRA for own in digits)
    text, ends = np.empty((parts, room), np.uint8), np.zeros(parts, np.int64)
    _rows(numbers, numbers.view(np.int64), np.array(digits), _POWERS, (text, ends))
    return b"".join(own[:end].data for own, end in zip(text, ends, strict=True))
