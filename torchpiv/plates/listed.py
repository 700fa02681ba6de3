"""A target whose dots are listed, in any arrangement."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from torchpiv.errors import InputError, doubt
from torchpiv.plates.centres import Smoothed
from torchpiv.plates.description import FEWEST_LISTED, Pictures, View, raised, words
from torchpiv.plates.finding import REACH, as_array
from torchpiv.plates.gauge import Gauge, dot_windows
from torchpiv.plates.grid import unit
from torchpiv.plates.matching import Attempt, MarkMatcher
from torchpiv.plates.spots import PlateSpots, find_spots

_SOME, _ENOUGH, _PLENTY = 0.4, 0.6, 0.85  # shares of the marks: to accept from an origin, to accept, to stop looking
_SAFE = 0.75  # the same, to give no warning
_MISS = 0.3  # of a hit
_CLEARLY = 2  # more marks overrule the origin that was given
_STARTS, _PEERS = 2, 6  # spots near the origin: to start from, and to say how a mark looks there
_BEST = 1.5, 5.0  # times the number of marks: the best spots that are tried, since dust may outnumber them
_RIVAL = 0.2  # of the merit of the bright or the dark spots: with less, the other kind is not tried
_SEARCHES = 12
_SQUARE = 0.6  # the least squareness


class _Start(NamedTuple):
    matcher: MarkMatcher
    mark: int
    spot: int
    given: bool


def _climbed(matcher: MarkMatcher, attempt: Attempt, mark: int) -> Attempt:
    """The best of the numberings that a regular target allows. Its origin moves only for good reason."""
    while attempt.hits >= FEWEST_LISTED:
        gains = [(own.score - 0.1, own) for own in matcher.sheared(attempt, mark)]
        gains += [
            (min(own.score, attempt.score + own.hits - attempt.hits) - _CLEARLY - 0.5, own)
            for own in matcher.shifted(attempt)
        ]
        score, better = max(gains, key=lambda gain: gain[0], default=(0.0, attempt))
        if score <= attempt.score:
            break
        attempt = better
    return attempt


def _anchored(spots: PlateSpots, best: PlateSpots, origin: np.ndarray) -> Iterator[PlateSpots]:
    """`best`, after one of `spots` near `origin` that is made to look like them: an origin's mark often differs."""
    distances = np.linalg.norm(spots.pixels - origin, axis=1)
    near = np.argsort(distances)[: 4 * _STARTS]
    worth = spots.merit[near] / (distances[near] + 2 * spots.radii[near]) ** 2
    peers = best.chosen(np.argsort(np.linalg.norm(best.pixels - origin, axis=1))[: 4 * _PEERS])
    peers = peers.chosen(np.argsort(-peers.merit)[:_PEERS])
    pixels = spots.pixels[near[np.argsort(-worth)[:_STARTS]]]
    unspotted = distances.min() > np.median(peers.radii)
    for pixel in [*pixels, origin] if unspotted else pixels:
        anchor = PlateSpots(pixel[None], *(np.median(own, keepdims=True) for own in peers[1:]))
        others = best.chosen(np.linalg.norm(best.pixels - pixel, axis=1) > 2 * anchor.radii)
        yield PlateSpots(*map(np.concatenate, zip(anchor, others, strict=True)))


def _starts(
    marks: np.ndarray, image: np.ndarray, first: int, origin: np.ndarray | None, directions: np.ndarray
) -> Iterator[_Start]:
    """Matches to search from, the likeliest first: at `origin`, and then at the target's corners."""
    found = find_spots(image)
    kinds = {float(np.sort(found[kind].merit)[-len(marks) :].sum()): found[kind] for kind in ("bright", "dark")}
    sets = [
        (spots, spots.chosen(np.argsort(-spots.merit, kind="stable")[:count]))
        for merit, spots in sorted(kinds.items(), reverse=True)
        if len(spots.pixels) >= FEWEST_LISTED and merit > _RIVAL * max(kinds)
        for count in sorted({min(int(times * len(marks)), len(spots.pixels)) for times in _BEST})
    ]
    if origin is not None:
        for own in chain(*zip(*(_anchored(*pair, origin) for pair in sets), strict=False)):
            yield _Start(MarkMatcher(marks, own, image.shape, directions), first, 0, True)
    matchers = [MarkMatcher(marks, best, image.shape, directions) for _, best in sets]
    corners = [(k, _Start(own, *pair, False)) for own in matchers for k, pair in enumerate(own.corners())]
    yield from (start for _, start in sorted(corners, key=lambda corner: corner[0]))


def _matched(starts: Iterator[_Start], told: np.ndarray) -> tuple[MarkMatcher, Attempt] | None:
    """The best match. The axes `told` (2,) were given; the others are let turn only if an upright view fails."""
    best, most = None, 0.0
    upright = np.ones(2, dtype=bool)
    tries = ((own, axes) for own in starts for axes in (upright, told)[: 1 + (own.given and not told.all())])
    for (matcher, mark, spot, given), axes in islice(tries, _SEARCHES):
        attempt = _climbed(matcher, matcher.search(mark, spot, axes), mark)
        share = attempt.agreement / max(matcher.in_view(attempt).sum() if given else len(matcher.marks), FEWEST_LISTED)
        sound = attempt.hits >= FEWEST_LISTED and attempt.squareness >= _SQUARE
        if not sound or share < (_SOME if given else _ENOUGH) or matcher.explained(attempt) < _ENOUGH:
            continue
        if (worth := attempt.score - _MISS * attempt.misses + _CLEARLY * given) > most:
            best, most = (matcher, attempt), worth
            if share >= _PLENTY or (share >= _ENOUGH and matcher.proven(attempt)):
                break
    return best


def _measured(image: np.ndarray, matcher: MarkMatcher, attempt: Attempt) -> tuple[np.ndarray, np.ndarray, float]:
    """Which marks (N,) are found, the pixels (N, 2) of all, and their radius in world units."""
    hit, spots = attempt.spot >= 0, matcher.spots.chosen(attempt.spot[attempt.spot >= 0])
    reach = REACH * float(np.median(spots.radii))
    outlines = Smoothed(image, reach / 2).outlines(spots.pixels, np.tile(reach * np.eye(2), (attempt.hits, 1, 1)))
    radius = max(reach * float(np.median(outlines[:, 0].real + np.abs(outlines[:, 2]))), 1.0)
    windows = dot_windows(np.tile(np.eye(2), (len(hit), 1, 1)), radius)
    gauge, pixels, good = Gauge(image, windows), attempt.expected.copy(), hit.copy()
    pixels[hit], good[hit] = gauge(spots.pixels, windows[hit])
    rest = ~good & gauge.smoothed.inside(attempt.expected)
    pixels[rest], good[rest] = gauge(attempt.expected[rest], windows[rest])
    good[good] = KDTree(pixels[good]).query(pixels[good], 2)[0][:, 1] > radius  # one mark in front of another
    return good, pixels, radius / attempt.scale


def _question(
    matcher: MarkMatcher, attempt: Attempt, first: int, origin: np.ndarray | None, pictures: Pictures, image: int
) -> None:
    """Refuse a numbering that contradicts `origin` or is a guess, and warn of one that nothing confirms."""
    name, mark = pictures.name(image), words(matcher.marks[first])
    if origin is not None and (meant := np.linalg.norm(attempt.expected - origin, axis=1).argmin()) != first:
        raise InputError(
            f"{name}: origin is wrong, as it is at the mark {words(matcher.marks[meant])}; the mark {mark} is near "
            f"origin = {np.rint(attempt.expected[first]).astype(int).tolist()}"
        )
    if any(own.hits - own.misses >= attempt.hits - attempt.misses - _CLEARLY for own in matcher.shifted(attempt)):
        cause = f"{name}: the list fits as well one mark further on, as the target's ends are hidden or not listed"
        if origin is None:
            raise InputError(f"{cause}; add origin, a pixel near the mark at {mark}")
        if not pictures.trusted:
            doubt(f"{cause}; check that origin is at the mark {mark}, and then add trusted = true")
    if attempt.hits < _SAFE * len(matcher.marks) and not pictures.trusted:
        doubt(
            f"{name}: only {attempt.hits} of the {len(matcher.marks)} listed marks are found, and a few rows fit a "
            "camera under other numbers too; check them on the page, and then add trusted = true"
        )


def listed_views(marks: np.ndarray, pictures: Pictures) -> list[View]:
    """One camera's views of the target `marks` (N, 3), which its `z` moves."""
    first, views = int(np.lexsort((np.abs(marks[:, 2]), np.hypot(*marks[:, :2].T)))[0]), []
    x, y = pictures.directions
    told = np.array([x is not None, y is not None])
    directions = unit(np.array([(1.0, 0.0) if x is None else x, (0.0, -1.0) if y is None else y]))
    origin = pictures.origins[0] if len(pictures.origins) else None
    for k, z in enumerate(pictures.z or [0.0]):
        image, given = as_array(pictures.images[k]), k < len(pictures.origins)
        origin = pictures.origins[k] if given else origin
        if (found := _matched(_starts(marks, image, first, origin, directions), told)) is None:
            raise InputError(
                f"{pictures.name(k)}: no plate with the listed marks is found; check that the image shows it, and "
                f"{'that origin is' if given else 'add origin,'} a pixel near the mark at {words(marks[first])}"
            )
        matcher, attempt = found
        if given or not k:
            _question(matcher, attempt, first, origin, pictures, k)
        good, pixels, radius = _measured(image, matcher, attempt)
        views.append(View(k, marks[good] + np.array([0, 0, z]), pixels[good], radius, image.shape, raised(z)))
        origin, directions, told = attempt.expected[first], unit(attempt.slopes[:, :2].T), np.ones(2, dtype=bool)
    return views
