"""A target whose dots are listed, in any arrangement."""

import numpy as np
from scipy.spatial import KDTree

from torchpiv.errors import InputError
from torchpiv.plates.centres import Smoothed
from torchpiv.plates.description import FEWEST_LISTED, Pictures, View, raised, words
from torchpiv.plates.finding import REACH, as_array
from torchpiv.plates.gauge import Gauge, dot_windows
from torchpiv.plates.grid import unit
from torchpiv.plates.matching import Attempt, Matcher
from torchpiv.plates.spots import find_spots

_ENOUGH, _PLENTY = 0.6, 0.85  # shares of the marks: to accept a match, and to look no further
_CLEARLY = 2  # more marks overrule the origin that was given
_STARTS = 2  # spots near the origin


def _climbed(matcher: Matcher, attempt: Attempt) -> Attempt:
    while attempt.hits >= FEWEST_LISTED:
        better = max(matcher.shifted(attempt), key=matcher.score, default=attempt)
        if better.hits <= attempt.hits + _CLEARLY:
            break
        attempt = better
    return attempt


def _matched(
    matchers: list[Matcher], first: int, origin: np.ndarray | None, told: np.ndarray
) -> tuple[Matcher, Attempt] | None:
    """The best match, starting at `origin` and then at the target's corners. The axes `told` (2,) were given."""
    starts = []
    for matcher in matchers if origin is not None else ():
        distances = np.linalg.norm(matcher.spots.pixels - origin, axis=1)
        near = np.argsort(distances)[: 4 * _STARTS]
        worth = matcher.spots.merit[near] / (distances[near] + 2 * matcher.spots.radii[near]) ** 2
        starts += [(-worth[k], matcher, first, int(near[k]), True) for k in np.argsort(-worth)[:_STARTS]]
    starts.sort(key=lambda start: start[0])
    corners = [(k, own, *pair, False) for own in matchers for k, pair in enumerate(own.corners())]
    best, most = None, FEWEST_LISTED - 1.0
    for _, matcher, mark, spot, given in starts + sorted(corners, key=lambda start: start[0]):
        attempt = _climbed(matcher, matcher.search(mark, spot, told if given else np.ones(2, dtype=bool)))
        possible = matcher.in_view(attempt).sum() if given else len(matcher.marks)
        if (
            attempt.hits > most
            and min(attempt.hits / max(possible, 1), matcher.explained(attempt), attempt.squareness) >= _ENOUGH
        ):
            best, most = (matcher, attempt), attempt.hits + _CLEARLY
            if attempt.hits >= _PLENTY * len(matcher.marks):
                break
    return best


def _measured(image: np.ndarray, matcher: Matcher, attempt: Attempt) -> tuple[np.ndarray, np.ndarray, float]:
    """Which marks (N,) are found, the pixels (N, 2) of all, and their radius in world units."""
    hit, spots = attempt.spot >= 0, matcher.spots.chosen(attempt.spot[attempt.spot >= 0])
    reach = REACH * float(np.median(spots.radii))
    scale = float(np.linalg.norm(attempt.slopes, 2))
    outlines = Smoothed(image, reach / 2).outlines(spots.pixels, np.tile(reach * np.eye(2), (attempt.hits, 1, 1)))
    radius = max(reach * float(np.median(outlines[:, 0].real + np.abs(outlines[:, 2]))), 1.0)
    windows = dot_windows(np.tile(np.eye(2), (len(hit), 1, 1)), radius)
    gauge, pixels, good = Gauge(image, windows), attempt.expected.copy(), hit.copy()
    pixels[hit], good[hit] = gauge(spots.pixels, windows[hit])
    rest = ~good & gauge.smoothed.inside(attempt.expected)
    pixels[rest], good[rest] = gauge(attempt.expected[rest], windows[rest])
    good[good] = KDTree(pixels[good]).query(pixels[good], 2)[0][:, 1] > radius  # one mark in front of another
    return good, pixels, radius / scale


def listed_views(marks: np.ndarray, pictures: Pictures) -> list[View]:
    """One camera's views of the target `marks` (N, 3), which its `z` moves."""
    first, views = int(np.linalg.norm(marks, axis=1).argmin()), []
    x, y = pictures.directions
    told = np.array([x is not None, y is not None])
    directions = unit(np.array([(1.0, 0.0) if x is None else x, (0.0, -1.0) if y is None else y]))
    origin = pictures.origins[0] if len(pictures.origins) else None
    for k, z in enumerate(pictures.z or [0.0]):
        image, given = as_array(pictures.images[k]), k < len(pictures.origins)
        origin, spots = pictures.origins[k] if given else origin, find_spots(image)
        kinds = sorted((spots["bright"], spots["dark"]), key=lambda own: -np.sort(own.merit)[-len(marks) :].sum())
        matchers = [Matcher(marks, own, image.shape, directions) for own in kinds if len(own.pixels) >= FEWEST_LISTED]
        if (found := _matched(matchers, first, origin, told)) is None:
            raise InputError(
                f"{pictures.name(k)}: no plate with the listed marks is found; check that the image shows it, and "
                f"{'that origin is' if given else 'add origin,'} a pixel near the mark at {words(marks[first])}"
            )
        matcher, attempt = found
        if given and (meant := np.linalg.norm(attempt.expected - origin, axis=1).argmin()) != first:
            raise InputError(
                f"{pictures.name(k)}: origin is wrong, as it is at the mark {words(marks[meant])}; the mark "
                f"{words(marks[first])} is near origin = {np.rint(attempt.expected[first]).astype(int).tolist()}"
            )
        good, pixels, radius = _measured(image, matcher, attempt)
        views.append(View(k, marks[good] + np.array([0, 0, z]), pixels[good], radius, image.shape, raised(z)))
        origin, directions, told = attempt.expected[first], unit(attempt.slopes[:, :2].T), np.ones(2, dtype=bool)
    return views
