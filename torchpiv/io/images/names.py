"""What the names of one camera's files say about when they were taken."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import NamedTuple

from torchpiv.errors import InputError
from torchpiv.io.paths import natural_key

NUMBERINGS = ("auto", "signed", "unsigned", "ignore")
CAMERA_WORD = r"(?:cam|camera|kamera|view|(?<![a-z])c)[-_ .]?"
Value = int | float | Fraction

_NUMBER = re.compile(r"([-+]*)(\d+)(?:\.(\d+))?")
_CLOCK = re.compile(
    r"(?<!\d)(?:\d{4}[-_.]?[01]\d[-_.]?(?P<day>[0-3]\d)[-_t ]?|(?=\d\d[-_.:h]\d\d[-_.:m]|\d{6}[-_.,]\d))"
    r"(?P<h>[0-2]\d)[-_.:h]?(?P<m>[0-5]\d)[-_.:m]?(?P<s>[0-5]\d)(?:[-_.,s]?(?P<rest>\d{1,9}))?(?!\d)"
)
_NARROW = 'narrow the pattern, or set numbering = "ignore" in [timing] to take them all in the order of their names'


class Order(NamedTuple):
    """Files in time order.

    Attributes:
        files: Those that belong to the sequence.
        values: The number of each, ascending; empty if the names have none.
        parts: Each one's place among the files of its number, as 0 for a and 1 for b; empty if each has its own.
        strays: Files that are named unlike the others.
        doubts: What else the names could mean.
    """

    files: list[Path]
    values: Sequence[Value] = ()
    parts: Sequence[int] = ()
    strays: Sequence[Path] = ()
    doubts: Sequence[str] = ()


class _Count(NamedTuple):
    """One way to read a number from each name; `hyphens` says that they may have been minus signs."""

    values: Sequence[Value]
    hyphens: bool = False


def step_of(values: Sequence[Value]) -> float:
    """The usual difference between ascending `values`, where none is missing."""
    steps = [float(b - a) for a, b in pairwise(values) if b > a] or [1.0]
    least = min(steps)
    return median(step for step in steps if step < 1.5 * least)


def _regularity(count: _Count) -> int:
    values = sorted(count.values)
    step = step_of(values)
    return sum(abs(float(b - a) / step - 1) < 0.25 for a, b in pairwise(values))


def _texts(files: list[Path]) -> list[str]:
    """The paths in lower case. A sign parts a number from digits before it, so its absence must as well."""
    texts = ["/" + file.as_posix().lower().replace("\u2212", "-") for file in files]
    low, high = min(texts), max(texts)
    stem = low[: next((k for k, (a, b) in enumerate(zip(low, high, strict=False)) if a != b), len(low))]
    following = {text[len(stem) : len(stem) + 1] for text in texts}
    if stem[-1].isdigit() and "-" in following and any(map(str.isdigit, following)):
        return [f"{stem}_{text[len(stem) :]}" for text in texts]
    return texts


def _signs(column: Sequence[re.Match[str]], numbering: str) -> tuple[list[int], bool]:
    """The sign of one number in each name, and whether a hyphen before all of them leaves that open."""
    hyphens = [number[1].count("-") for number in column]
    first, fewest = column[0], min(hyphens)
    if numbering == "unsigned" or not any(hyphens):
        return [1] * len(column), False
    if max(hyphens) > fewest:
        return [-1 if count > fewest else 1 for count in hyphens], False
    if numbering == "auto" and not all(int(number[2] + (number[3] or "")) for number in column):  # there is no -0
        return [1] * len(column), False
    signed = numbering == "signed" or fewest > 1 or first.string[first.start() - 1] in "/_ =(["
    return [-1 if signed else 1] * len(column), not signed


def _columns(texts: list[str]) -> Iterator[Sequence[re.Match[str]]]:
    columns = zip(*(_NUMBER.finditer(text) for text in texts), strict=True)
    return (column for column in columns if len({number[0] for number in column}) > 1)


def _counters(texts: list[str], numbering: str) -> list[_Count]:
    """The whole numbers that differ between the names, from left to right."""
    found = []
    for column in _columns(texts):
        signs, hyphens = _signs(column, numbering)
        found.append(_Count([sign * int(n[2]) for sign, n in zip(signs, column, strict=True)], hyphens))
        found.append(_Count([int(number[3] or 0) for number in column]))
    return [count for count in found if len(set(count.values)) > 1]


def _times(texts: list[str], numbering: str) -> Iterator[_Count]:
    """The decimal numbers that differ between the names, and their times of day."""
    for column in _columns(texts):
        if any(number[3] for number in column):
            signs, hyphens = _signs(column, numbering)
            yield _Count([s * Fraction(f"{n[2]}.{n[3] or 0}") for s, n in zip(signs, column, strict=True)], hyphens)
    for clocks in zip(*(_CLOCK.finditer(text) for text in texts), strict=False):
        minutes = ((int(c["day"] or 0) * 24 + int(c["h"])) * 60 + int(c["m"]) for c in clocks)
        yield _Count([60 * m + Fraction(f"{c['s']}.{c['rest'] or 0}") for m, c in zip(minutes, clocks, strict=True)])


def _bursts(counters: list[_Count]) -> _Count:
    """One number from counters of which the last starts again, so large between two bursts that no pair spans them."""
    *outer, last = counters
    keys = list(zip(*(count.values for count in outer), strict=True))
    ranks = {key: rank for rank, key in enumerate(sorted(set(keys)))}
    width = (max(last.values) - min(last.values)) * (len(ranks) + 1)
    return _Count([ranks[key] * width + value for key, value in zip(keys, last.values, strict=True)], last.hyphens)


def _numbered(files: list[Path], texts: list[str], parts: list[int], numbering: str) -> Order:
    """Files of one family, by the reading of their numbers that gives each its own instant and is most regular."""
    counters, times = _counters(texts, numbering), list(_times(texts, numbering))
    even = any(_regularity(count) == len(files) - 1 for count in times)  # as 0.0, 0.5, 1.0, 1.5
    if not parts and not even and len(counters) > 1 and len(halves := sorted(set(counters[-1].values))) == 2:
        marks = [halves.index(value) for value in counters[-1].values]
        if len(set(zip(*(count.values for count in counters[:-1]), strict=True))) < len(files):
            last = [*_columns(texts)][-1][0]
            if re.search(CAMERA_WORD + "$", last.string[: last.start()]) and not last[3]:
                raise InputError(f"{files[0].name} and {files[1].name} seem to be of different cameras; {_NARROW}")
            parts, counters, times = marks, counters[:-1], []
    options = [*counters[::-1], *times] + ([_bursts(counters)] if len(counters) > 1 else [])
    options = options or [_Count([0] * len(files))]
    places = parts or [0] * len(files)
    distinct = [count for count in options if len(set(zip(count.values, places, strict=True))) == len(files)]
    best = max(distinct, key=_regularity, default=options[-1])
    rows = sorted(zip(best.values, places, files, strict=True))
    for before, after in pairwise(rows):
        if before[:2] == after[:2]:
            raise InputError(f"{before[2].name} and {after[2].name} have the same number; remove one, {_NARROW}")
    doubts = [
        'the hyphen before the numbers of the images is not taken for a minus sign; set numbering = "signed" in '
        '[timing] if they count down to a trigger, or "unsigned" if they do not'
    ]
    values, places, files = map(list, zip(*rows, strict=True))
    return Order(files, values, places if parts else (), doubts=doubts * best.hyphens)


def _partner(family: str, families: dict[str, list[int]]) -> list[str]:
    """`family` and the one that has a b where it has an a, or the reverse, a first; else `family` alone."""
    for letter in re.finditer("[ab]", family):
        pair = [family[: letter.start()] + own + family[letter.end() :] for own in "ab"]
        if all(member in families for member in pair):
            return pair
    return [family]


def order(files: list[Path], numbering: str = "auto") -> Order:
    """The time order of the `files` that one pattern matches. `numbering` is one of `NUMBERINGS`."""
    files = sorted(files, key=natural_key)
    if numbering == "ignore" or len(files) < 2:
        return Order(files)
    texts, families = _texts(files), defaultdict(list)
    for index, text in enumerate(texts):
        families[_NUMBER.sub("\0", text).replace(".tiff", ".tif")].append(index)
    largest = sorted(families, key=lambda family: -len(families[family]))[:4]
    main = max((_partner(family, families) for family in largest), key=lambda m: sum(len(families[f]) for f in m))
    members = [index for family in main for index in families[family]]
    others = [indices for family, indices in families.items() if family not in main]
    if len(members) == 1:
        listed = f"{files[0].name}, {files[1].name}"
        doubt = f"the images are not numbered alike, so they are taken in the order of their names: {listed}, ..."
        return Order(files, doubts=[f"{doubt}; list them in `images` to give their order"])
    if rival := next((indices for indices in others if len(indices) > max(1, len(members) / 2)), None):
        raise InputError(f"{files[members[0]].name} and {files[rival[0]].name} are of two series of images; {_NARROW}")
    parts = [part for part, family in enumerate(main) for _ in families[family]] if len(main) > 1 else []
    found = _numbered([files[index] for index in members], [texts[index] for index in members], parts, numbering)
    return found._replace(strays=[files[index] for indices in others for index in indices])
