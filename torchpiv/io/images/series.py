"""One camera's images, each with what its name or its time stamp says of when it was taken."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from torchpiv.errors import InputError
from torchpiv.io.images.files import count_pages, opened
from torchpiv.io.images.names import Order, Value, step_of

_JITTER = 0.3  # of a step, by which a time stamp may miss its instant


class Series(NamedTuple):
    """One camera's images.

    Attributes:
        frames: (file, page) of each, in time order.
        values: The number or the time of each.
        parts: Each one's place among the images of its value; empty if each has its own.
        basis: What the values are, in words.
        period: Seconds between images by the camera's own clock, if the file says.
    """

    frames: list[tuple[Path, int]]
    values: Sequence[Value]
    parts: Sequence[int] = ()
    basis: str = "in the order given"
    period: float | None = None


def ticks(values: Sequence[Value], step: float) -> list[int]:
    """How many steps after the first each of `values` comes. One that fits no whole number is put out of reach."""
    found = [0]
    for a, b in pairwise(values):
        steps = float(b - a) / step
        whole = round(steps)
        found.append(found[-1] + (whole if abs(steps - whole) <= _JITTER * whole and whole >= 0 else len(values)))
    return found


class _Reel(NamedTuple):
    """The chosen pages of a file, in the groups that were recorded as one, and their times if it has any."""

    groups: list[Sequence[int]]
    times: list[float]
    true_rate: bool


def _reel(path: Path, pages: slice) -> _Reel:
    with opened(path) as film:
        each = film.together if film.together > 1 else film.pages
        groups: list[Sequence[int]] = [range(start, start + each)[pages] for start in range(0, film.pages, each)]
        if not groups[0]:
            raise InputError(f"`pages` picks none of the {each} pages of {path}; they count from 0")
        times = film.times()
    stamped = len(times) == film.pages > 1 and all(a < b for a, b in pairwise(times))
    return _Reel(groups, [times[page] for page in groups[0]] if stamped else [], film.true_rate)


def _of_films(files: list[Path], starts: list[int], reels: list[_Reel], basis: str) -> Series:
    """The pages of files that are so many steps from the first as `starts` says."""
    frames = [(file, page) for file, reel in zip(files, reels, strict=True) for group in reel.groups for page in group]
    if all(reel.times for reel in reels) and (len(reels) == 1 or reels[0].true_rate):
        times = [time for reel in reels for time in reel.times]
        period = step_of(times) if reels[0].true_rate and len(times) > 1 else None
        return Series(frames, times, (), "by their time stamps", period)
    lengths = {len(group) for reel in reels for group in reel.groups}
    values: list[int] = []
    for k, reel in enumerate(reels):
        count = len(reel.groups) if lengths == {2} else sum(map(len, reel.groups))
        first = values[-1] + 1 + (starts[k] - starts[k - 1] - 1) * count if k else 0
        own = ticks(reel.times, step_of(reel.times)) if reel.times and lengths != {2} else range(count)
        values += [first + tick for tick in own]
    if lengths == {2}:
        return Series(frames, [value for value in values for _ in "ab"], [0, 1] * len(values), basis)
    return Series(frames, values, (), basis)


def series_of(found: Order, pages: slice = slice(None), stacked: bool = False) -> Series:
    """The images of the files `found`. If the first have one page each, or one is picked, the others are not opened.

    A `stacked` image is listed twice, for its upper half and its lower.
    """
    files, counts = found.files, []
    for path in files[:3]:
        with suppress(InputError):  # a damaged file is reported when its frame is due
            counts.append(count_pages(path))
    if not counts and len(files) <= 3:
        count_pages(files[0])  # none can be read, and this says why
    values = found.values or range(len(files))
    basis = "by the numbers in their names" if found.values else "in the order given"
    if max(counts, default=1) > 1:
        reels = [_reel(path, pages) for path in files]
        chosen = [[page for group in reel.groups for page in group] for reel in reels]
    elif not (chosen := [[0][pages]] * len(files))[0]:
        raise InputError(f"`pages` picks none of the {count_pages(files[0])} pages of {files[0]}; they count from 0")
    if max(map(len, chosen)) == 1:
        series = Series([(file, own[0]) for file, own in zip(files, chosen, strict=True)], values, found.parts, basis)
    else:
        starts = list(range(len(files))) if found.parts else ticks(values, step_of(values))
        series = _of_films(files, starts, reels, "in the order of their pages")
    if not stacked:
        return series
    values = range(len(series.frames)) if series.parts else series.values
    frames, values = [frame for frame in series.frames for _ in "ab"], [value for value in values for _ in "ab"]
    return Series(frames, values, [0, 1] * len(series.frames), series.basis)
