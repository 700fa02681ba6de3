"""The instants that all cameras recorded."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from math import isclose
from pathlib import Path
from typing import NamedTuple

from torchpiv.errors import InputError, doubt
from torchpiv.io.images.names import step_of
from torchpiv.io.images.series import Series, ticks

_NEAR = 10  # steps; counters that start further apart than this and their length have nothing to do with each other
_IGNORE = 'if the numbers mean nothing, set numbering = "ignore" in [timing]'


class Timeline(NamedTuple):
    """What was recorded when.

    Attributes:
        frames: For each camera, (file, page) of each image.
        instants: How many frame periods after the first each was taken. Double frames have 2 n and 2 n + 1.
        double_frame: Whether they come in separate pairs.
        account: All that in words.
    """

    frames: list[list[tuple[Path, int]]]
    instants: list[int]
    double_frame: bool
    account: str


def _name(series: Series, index: int) -> str:
    path, page = series.frames[index]
    return f"page {page} of {path.name}" if page else path.name


def _steps(cameras: Sequence[Series]) -> list[float]:
    """Each camera's step. Over one span they share it, for a camera may lack every second image."""
    steps = [step_of(series.values) for series in cameras]
    spans = [float(series.values[-1] - series.values[0]) for series in cameras]
    return [min(steps)] * len(steps) if all(isclose(span, spans[0], rel_tol=1e-6) for span in spans) else steps


def _instants(series: Series, step: float, double: bool) -> list[int]:
    found = ticks(series.values, step)
    if series.parts:
        size = max(2, max(series.parts) + 1)
        return [size * tick + part for tick, part in zip(found, series.parts, strict=True)]
    apart = [b - a > 1 for a, b in pairwise(found)]
    if double and len(found) > 2 and apart == [k % 2 == 1 for k in range(len(found) - 1)]:  # as 1, 2, 11, 12
        pairs = ticks(found[::2], step_of(found[::2]))
        return [2 * pairs[k // 2] + k % 2 for k in range(len(found))]
    if double and len(found) % 2 and not any(apart):
        raise InputError(f"double frames come in twos, but there are {len(found)} images from {_name(series, 0)} on")
    return found


def _require_one_span(cameras: Sequence[Series], instants: list[list[int]], double: bool) -> None:
    if len({own[-1] // (1 + double) for own in instants}) > 1:
        listed = "; ".join(
            f"camera {k} has {len(series.frames)}, from {_name(series, 0)} to {_name(series, -1)}"
            for k, series in enumerate(cameras, 1)
        )
        same = len({len(series.frames) for series in cameras}) == 1
        raise InputError(
            f"the cameras have unequal {'spans' if same else 'numbers'} of frames ({listed}); add the missing files, "
            "or choose the same instants with `first` and `last`" + f"; {_IGNORE}" * same
        )


def _question_starts(cameras: Sequence[Series], step: float) -> None:
    first = cameras[0]
    reach = max(float(first.values[-1] - first.values[0]), _NEAR * step)
    for k, series in enumerate(cameras[1:], 2):
        if series.basis == first.basis and 0.5 * step < abs(float(series.values[0] - first.values[0])) <= reach:
            doubt(
                f"camera 1 starts with {_name(first, 0)} and camera {k} with {_name(series, 0)}, which {first.basis} "
                "are different instants, and they are taken as one; say where each starts with `first` or `pages`"
            )
            return


def _common(cameras: Sequence[Series], instants: list[list[int]], double: bool) -> list[int]:
    """The instants that every camera has, and for double frames both of a pair. What that leaves out is told."""
    counts = Counter(instant for own in instants for instant in own)
    shared = {instant for instant, count in counts.items() if count == len(cameras)}
    if lacking := sorted(counts.keys() - shared):
        has, lacks = (
            next(k for k, own in enumerate(instants) if (lacking[0] in own) == side) for side in (True, False)
        )
        name = _name(cameras[has], instants[has].index(lacking[0]))
        doubt(
            f"{len(lacking)} frames are left out because a camera lacks them; the first is {name} of camera "
            f"{has + 1}, which camera {lacks + 1} lacks"
        )
    kept = sorted(instant for instant in shared if not double or instant ^ 1 in shared)
    if single := sorted(instant for instant in shared if double and instant ^ 1 not in counts):
        name = _name(cameras[0], instants[0].index(single[0]))
        doubt(f"{len(single)} frames are left out because the other of their pair is missing; the first is {name}")
    if not kept:
        raise InputError(f"no {'pair' if double else 'instant'} was recorded by all cameras; {_IGNORE}")
    if not double and (gaps := [(a, b) for a, b in pairwise(sorted(counts)) if b - a > 1]):
        before, after = (
            next(_name(series, own.index(end)) for series, own in zip(cameras, instants, strict=True) if end in own)
            for end in gaps[0]
        )
        doubt(
            f"the frames have {len(gaps)} gaps, the first between {before} and {after}, and no pair is formed across "
            f"one; {_IGNORE}"
        )
    return kept


def align(cameras: Sequence[Series], double: bool | None = None, placed: bool = False) -> Timeline:
    """The frames that all `cameras` share, counted from the first of each.

    Args:
        cameras: Their images.
        double: Whether frames come in separate pairs; None takes that from the names and pages.
        placed: Whether the user has said where the cameras start.
    """
    first = cameras[0]
    inferred = double is None and len(first.frames) > 2 and all(set(own.parts) == {0, 1} for own in cameras)
    double = double or inferred
    if inferred:
        doubt(
            f"the images come in twos, as {_name(first, 0)} and {_name(first, 1)}, and are taken as double frames; "
            "set double_frame in [timing] to true, or to false if all are evenly spaced in time"
        )
    steps = _steps(cameras)
    instants = [_instants(series, step, double) for series, step in zip(cameras, steps, strict=True)]
    _require_one_span(cameras, instants, double)
    if not placed:
        _question_starts(cameras, steps[0])
    kept = _common(cameras, instants, double)
    places = [{instant: index for index, instant in enumerate(own)} for own in instants]
    frames = [[series.frames[own[t]] for t in kept] for series, own in zip(cameras, places, strict=True)]
    ends = " to ".join(_name(first, places[0][instant]) for instant in (kept[0], kept[-1]))
    account = f"{len(kept)}{' in separate pairs' * double}, {first.basis}, from {ends}"
    return Timeline(frames, kept, double, account)
