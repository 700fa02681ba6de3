"""Which spot is which mark of a listed target.

The camera is a polynomial with a Gaussian prior, so the marks matched so far say where each other mark is, and how
surely. Sure ones are taken. Where none is, each candidate for the next is tried, and the best attempts go on.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from torchpiv.cameras.polynomial import exponents_up_to
from torchpiv.plates.grid import unit
from torchpiv.plates.spots import Spots

_PRIOR = np.array([30.0, 2.0, 0.06, 0.015])  # image widths, for the terms of each degree across the target
_NOISE = 0.0007  # image widths
_GATE, _SURE = 3.5, 0.45  # standard deviations; the share of the marks' spacing within which that gate must stay
_NEAR = 0.15  # of that spacing, which is always close enough
_BRANCHES, _BEAM, _LATE_BEAM, _ROUNDS = 10, 60, 5, 16
_PROVEN, _MISS_COST = 20, 1.5  # hits that narrow the beam; hits that a miss outweighs
_ALIGNED = 0.5  # cosine of the angle by which an axis may be off its direction
_CORNER_TRIES = 8
_FREE, _MISSED = -1, -2


class Attempt(NamedTuple):
    """For each of N marks its `spot`, or a negative number; where it is `expected` (N, 2), within which `deviation`."""

    spot: np.ndarray
    expected: np.ndarray
    deviation: np.ndarray
    slopes: np.ndarray  # (2, 3) pixels for each unit of length, at the target's middle

    @property
    def hits(self) -> int:
        """How many marks have a spot."""
        return int((self.spot >= 0).sum())

    @property
    def squareness(self) -> float:
        """1 for a camera with square pixels; less if it would have to shear the target, or has seen one plane only."""
        wide, narrow = np.linalg.svd(self.slopes, compute_uv=False)
        return float(narrow / (wide + 1e-12))

    @property
    def misses(self) -> int:
        """How many have none where one was expected."""
        return int((self.spot == _MISSED).sum())


class Matcher:
    """Matches `marks` (N, 3) to `spots`, in an image of this `shape`, where X and Y run along `directions` (2, 2)."""

    def __init__(self, marks: np.ndarray, spots: Spots, shape: tuple[int, ...], directions: np.ndarray) -> None:
        self.marks, self.spots, self.shape, self.directions = marks, spots, shape, directions
        self._size = float(np.ptp(marks, axis=0).max())
        powers = np.array(exponents_up_to(3))
        self._linear = [powers.tolist().index(row) for row in np.eye(3).tolist()]
        self._terms = (((marks - marks.mean(0)) / self._size)[:, None] ** powers).prod(2) * _PRIOR[powers.sum(1)]
        self._world, self._tree = KDTree(marks), KDTree(spots.pixels)
        self._spacing = self._world.query(marks, 2)[0][:, 1]

    def attempt(self, spot: np.ndarray) -> Attempt:
        """What the matches `spot` (N,) imply."""
        width, known = max(self.shape), self._terms[spot >= 0]
        covariance = np.linalg.inv(known.T @ known / _NOISE**2 + np.eye(known.shape[1]))
        weights = covariance @ (known.T @ self.spots.pixels[spot[spot >= 0]]) / _NOISE**2
        deviation = width * np.sqrt(((self._terms @ covariance) * self._terms).sum(1).clip(0) + _NOISE**2)
        return Attempt(spot, self._terms @ weights, deviation, weights[self._linear].T * _PRIOR[1] / self._size)

    def in_view(self, attempt: Attempt) -> np.ndarray:
        """Which marks (N,) are expected in the image."""
        return ((attempt.expected >= 0) & (attempt.expected <= self.shape[::-1])).all(1)

    def _candidates(self, attempt: Attempt, marks: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For each of `marks` (M,), the nearest spots (M, count), and which of them could be it."""
        matched = np.flatnonzero(attempt.spot >= 0)
        distances, near = self._tree.query(attempt.expected[marks], [*range(1, min(count, self._tree.n) + 1)])
        nearest = np.square(attempt.expected[marks, None] - attempt.expected[matched]).sum(2).argmin(1)
        taken = np.zeros(self._tree.n, dtype=bool)
        taken[attempt.spot[matched]] = True
        like = self.spots.alike(near, attempt.spot[matched[nearest]][:, None])
        gate = np.maximum(_GATE * attempt.deviation, _NEAR * self._apart(attempt))
        return near, like & ~taken[near] & (distances < gate[marks, None])

    def _apart(self, attempt: Attempt) -> np.ndarray:
        """Roughly how many pixels (N,) each mark is from the next."""
        return self._spacing * np.linalg.norm(attempt.slopes, 2)

    def _grown(self, attempt: Attempt) -> Attempt:
        while attempt.hits >= max(3, attempt.misses):
            sure = _GATE * attempt.deviation < _SURE * self._apart(attempt)
            marks = np.flatnonzero(sure & (attempt.spot == _FREE) & self.in_view(attempt))
            if not len(marks):
                break
            near, possible = self._candidates(attempt, marks, 3)
            chosen = np.where(possible.any(1), near[np.arange(len(marks)), possible.argmax(1)], _MISSED)
            values, counts = np.unique(chosen, return_counts=True)
            spot = attempt.spot.copy()
            spot[marks] = np.where(np.isin(chosen, values[counts > 1]), _MISSED, chosen)
            attempt = self.attempt(spot)
        return attempt

    def _branches(self, attempt: Attempt) -> list[Attempt]:
        free = np.flatnonzero((attempt.spot == _FREE) & (self.in_view(attempt) | (attempt.hits < 4)))
        if not len(free):
            return []
        mark = free[KDTree(self.marks[attempt.spot >= 0]).query(self.marks[free])[0].argmin()]
        near, possible = self._candidates(attempt, mark[None], 6 * _BRANCHES)
        options = [*near[possible][:_BRANCHES], *[_MISSED] * (attempt.hits > 2)]
        return [self.attempt(np.where(np.arange(len(self.marks)) == mark, own, attempt.spot)) for own in options]

    def alignment(self, attempt: Attempt) -> np.ndarray:
        """The cosines (2,) between the images of X and Y and their `directions`."""
        return (unit(attempt.slopes[:, :2].T) * self.directions).sum(1)

    def score(self, attempt: Attempt) -> float:
        """The spots that it explains. Among equals, an upright view and square pixels count."""
        return attempt.hits + 0.2 * self.alignment(attempt).sum() + 4 * attempt.squareness

    def explained(self, attempt: Attempt) -> float:
        """The share that it explains of the spots that are like its own and at least as good."""
        own = attempt.spot[attempt.spot >= 0]
        usual = own[np.argsort(self.spots.merit[own])[len(own) // 2]]
        peers = np.flatnonzero(self.spots.alike(slice(None), usual) & (self.spots.merit >= self.spots.merit[usual]))
        return float(np.isin(peers, own).mean())

    def search(self, mark: int, spot: int, upright: np.ndarray) -> Attempt:
        """The best attempt that starts from one match. The axes that are `upright` (2,) keep to their directions."""
        best = self.attempt(np.where(np.arange(len(self.marks)) == mark, spot, _FREE))
        beam = [best]
        for _ in range(_ROUNDS):
            new = [own for attempt in beam for own in self._branches(attempt)]
            new = [self._grown(own) for own in new if own.hits < 3 or self._allowed(own, upright, 0.0)]
            if not new:
                break
            best = max([best, *(own for own in new if self._allowed(own, upright, _ALIGNED))], key=self.score)
            new.sort(key=lambda own: _MISS_COST * own.misses - self.score(own))
            beam = [own for own in new if own.hits > own.misses][: _BEAM if new[0].hits < _PROVEN else _LATE_BEAM]
        return best

    def _allowed(self, attempt: Attempt, upright: np.ndarray, cosine: float) -> bool:
        lengths = np.linalg.norm(attempt.slopes[:, :2], axis=0)  # marks in one row say nothing of the other axis
        return bool((self.alignment(attempt)[upright & (lengths > 0.1 * lengths.max())] > cosine).all())

    def shifted(self, attempt: Attempt) -> Iterator[Attempt]:
        """The same spots, each as the next mark in one direction. A regular target then fits nearly as well."""
        offsets = (self.marks[self._world.query(self.marks, 5)[1][:, 1:]] - self.marks[:, None]).reshape(-1, 3)
        _, first, counts = np.unique(
            np.rint(offsets / self._size * 1e3) + 0.0, axis=0, return_index=True, return_counts=True
        )
        matched = np.flatnonzero(attempt.spot >= 0)
        for offset in offsets[first[np.argsort(-counts)[:4]]]:
            distances, moved = self._world.query(self.marks[matched] + offset)
            exists = distances < 0.1 * self._spacing[moved]
            if 2 * exists.sum() > len(matched):
                spot = np.full(len(self.marks), _FREE)
                spot[moved[exists]] = attempt.spot[matched[exists]]
                yield self._grown(self.attempt(spot))

    def corners(self) -> Iterator[tuple[int, int]]:
        """Likely matches of the target's corners: strong spots that have their neighbours all to one side."""
        strong = np.argsort(-self.spots.merit, kind="stable")[: 2 * len(self.marks)]
        pixels = self.spots.pixels[strong]
        near = KDTree(pixels).query(pixels, min(7, len(pixels)))[1][:, 1:]
        like = self.spots.alike(strong[near], strong[:, None])
        inward = (unit(pixels[near] - pixels[:, None]) * like[..., None]).mean(1)
        options = []
        for signs in np.array(list(product((1, -1), repeat=2))):
            lean = inward @ unit(signs @ self.directions)
            mark = int((self.marks[:, :2] @ signs).argmin())
            options += [(k, mark, int(spot)) for k, spot in enumerate(strong[lean > 0.55][:_CORNER_TRIES])]
        yield from ((mark, spot) for _, mark, spot in sorted(options))
