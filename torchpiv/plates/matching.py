"""Which spot is which mark of a listed target.

Marks whose place is sure are taken. Where none is, each candidate for the next is tried, and the best attempts go on.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from torchpiv.plates.expectation import Expecter
from torchpiv.plates.grid import unit
from torchpiv.plates.spots import PlateSpots

_GATE, _SURE = 3.5, 0.45  # standard deviations; the share of the marks' spacing within which that gate must stay
_NEAR = 0.15  # of that spacing, which is always close enough
_BRANCHES, _GROWN, _BEAM = 24, 120, 16  # attempts
_PATIENCE, _ROUNDS = 4, 12  # rounds, after which an attempt must have a hit for each; rounds in all
_PROVEN, _SQUARE, _CLEAN = 20, 0.9, 0.75  # score, squareness and share of the spots that end a search
_LOST = 0.2  # of the marks in view: with more, the search goes on
_MISS_COST, _GUESS_COST = 0.6, 1.5  # hits
_LIKELY = 0.0, 0.0, 0.5, 1.0  # squareness, for each rank
_THIN = 0.004  # of the target's size: a spread of marks that adds no rank
_SHUNNED = 1.5  # times farther seems a mark beside a missing one, which may be hidden too
_ALIGNED = 0.5  # cosine of the angle by which an axis may be off its direction
_SQUARENESS, _UPRIGHT = 12.0, 0.5  # hits that they are worth
_HIDDEN = 3  # marks
_IN_ROW = 0.1  # of a step, by which the next spots of a row may be off
_CORNER_TRIES, _SHEARS = 8, 6
_FREE, _MISSED = -1, -2


class Attempt(NamedTuple):
    """For each of N marks its `spot`, or a negative number, and then the four parts of the `Expectation`.

    Attributes:
        scale: Pixels for each unit of length, where it is not foreshortened.
        squareness: 1 for square pixels; less if the camera would have to shear the target, or has seen one plane only.
        alignment: (2,) the cosines between the images of X and Y and their directions.
        rank: 1 if the matched marks lie in a row, 2 if in a plane, and else 3.
        guesses: How many of the matches were picked from many candidates.
    """

    spot: np.ndarray
    expected: np.ndarray
    deviation: np.ndarray
    slopes: np.ndarray
    agreement: float
    scale: float
    squareness: float
    alignment: np.ndarray
    rank: int
    guesses: int

    @property
    def hits(self) -> int:
        """How many marks have a spot."""
        return int((self.spot >= 0).sum())

    @property
    def score(self) -> float:
        """The spots that it explains, less those that it only claims, and less for an unlikely camera."""
        skew = max(_LIKELY[self.rank] - self.squareness, 0)
        return 2 * self.agreement - self.hits + _UPRIGHT * float(self.alignment.sum()) - _SQUARENESS * skew

    @property
    def misses(self) -> int:
        """How many have none where one was expected."""
        return int((self.spot == _MISSED).sum())

    @property
    def alive(self) -> bool:
        """Whether dirt or a shadow could explain its misses, and it fits its own matches."""
        return self.misses <= self.hits + _HIDDEN and 2 * self.agreement >= self.hits


def _cost(attempt: Attempt) -> float:
    return _MISS_COST * attempt.misses + _GUESS_COST * attempt.guesses - attempt.score


class MarkMatcher:
    """Matches `marks` (N, 3) to `spots`, in an image of this `shape`, where X and Y run along `directions` (2, 2)."""

    def __init__(self, marks: np.ndarray, spots: PlateSpots, shape: tuple[int, ...], directions: np.ndarray) -> None:
        self.marks, self.spots, self.shape, self.directions = marks, spots, shape, directions
        self._expecter = Expecter(marks, shape)
        self._size = self._expecter.size
        self._world, self._tree = KDTree(marks), KDTree(spots.pixels)
        self._spacing = self._world.query(marks, 2)[0][:, 1]

    def attempt(self, spot: np.ndarray, guesses: int = 0) -> Attempt:
        """What the matches `spot` (N,) imply."""
        known = np.flatnonzero(spot >= 0)
        found = self._expecter(known, self.spots.pixels[spot[known]])
        wide, narrow = np.linalg.svd(found.slopes, compute_uv=False)
        upright = (unit(found.slopes[:, :2].T) * self.directions).sum(1)
        offsets = self.marks[known] - self.marks[known].mean(0)
        rank = int((np.linalg.eigvalsh(offsets.T @ offsets) > len(known) * (_THIN * self._size) ** 2).sum())
        return Attempt(spot, *found, wide, narrow / (wide + 1e-12), upright, rank, guesses)

    def in_view(self, attempt: Attempt) -> np.ndarray:
        """Which marks (N,) are expected in the image."""
        return np.asarray(((attempt.expected >= 0) & (attempt.expected <= self.shape[::-1])).all(1))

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
        return self._spacing * attempt.scale

    def _grown(self, attempt: Attempt) -> Attempt:
        while attempt.hits > 1 and attempt.alive:
            sure = _GATE * attempt.deviation < _SURE * self._apart(attempt)
            marks = np.flatnonzero(sure & (attempt.spot == _FREE) & self.in_view(attempt))
            if not len(marks):
                break
            near, possible = self._candidates(attempt, marks, 3)
            chosen = np.where(possible.any(1), near[np.arange(len(marks)), possible.argmax(1)], _MISSED)
            values, counts = np.unique(chosen, return_counts=True)
            spot = attempt.spot.copy()
            spot[marks] = np.where(np.isin(chosen, values[counts > 1]), _MISSED, chosen)
            attempt = self.attempt(spot, attempt.guesses)
        return attempt

    def _branches(self, attempt: Attempt) -> list[Attempt]:
        free = np.flatnonzero((attempt.spot == _FREE) & (self.in_view(attempt) | (attempt.hits < 4)))
        if not len(free):
            return []
        matched, missed = (
            cdist(self.marks[free], self.marks[own]).min(1, initial=np.inf)
            for own in (attempt.spot >= 0, attempt.spot == _MISSED)
        )
        mark = free[(matched * np.where(missed < matched, _SHUNNED, 1)).argmin()]
        near, possible = self._candidates(attempt, mark[None], 5 * _BRANCHES)
        near = near[possible]
        doubts = np.linalg.norm(self.spots.pixels[near] - attempt.expected[mark], axis=1) / self.spots.merit[near]
        options = [*near[np.argsort(doubts)[:_BRANCHES]], _MISSED]
        chosen = np.arange(len(self.marks)) == mark
        return [self.attempt(np.where(chosen, own, attempt.spot), attempt.guesses + (own >= 0)) for own in options]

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
        for turn in range(_ROUNDS):
            ranked = []  # so that the few best attempts do not crowd out the others' likeliest steps
            for i, attempt in enumerate(beam, 1):
                steps = [own for own in self._branches(attempt) if own.alive and self._allowed(own, upright, 0.0)]
                ranked += [(i * j, own) for j, own in enumerate(sorted(steps, key=lambda own: round(_cost(own))), 1)]
            grown = (self._grown(own) for _, own in sorted(ranked, key=lambda step: step[0])[:_GROWN])
            new = sorted({own.spot.clip(_FREE).tobytes(): own for own in grown}.values(), key=_cost)
            if not new:
                break
            sound = (own for own in new if self._allowed(own, upright, _ALIGNED))
            best = max([best, *sound], key=lambda own: own.score)
            if self.proven(best) or (turn >= _PATIENCE and best.score < turn):
                break
            beam = [own for own in new if own.alive][:_BEAM]
        return best

    def proven(self, attempt: Attempt) -> bool:
        """Whether a likely camera has found most marks in view, and most of what looks like them."""
        likely = attempt.score >= _PROVEN and attempt.squareness > _SQUARE and attempt.rank == 3
        return bool(
            likely and (attempt.spot[self.in_view(attempt)] < 0).mean() < _LOST and self.explained(attempt) >= _CLEAN
        )

    def _allowed(self, attempt: Attempt, upright: np.ndarray, cosine: float) -> bool:
        lengths = np.linalg.norm(attempt.slopes[:, :2], axis=0)  # marks in one row say nothing of the other axis
        return bool((attempt.alignment[upright & (lengths > 0.1 * attempt.scale)] > cosine).all())

    @cached_property
    def _steps(self) -> np.ndarray:
        """The commonest offsets (S, 3) from a mark to a neighbour."""
        offsets = (self.marks[self._world.query(self.marks, 5)[1][:, 1:]] - self.marks[:, None]).reshape(-1, 3)
        _, first, counts = np.unique(
            np.rint(offsets / self._size * 1e3) + 0.0, axis=0, return_index=True, return_counts=True
        )
        return offsets[first[np.argsort(-counts)[:4]]]

    def _renumbered(self, attempt: Attempt, offsets: np.ndarray) -> Iterator[Attempt]:
        """The same spots as the marks that lie `offsets` (N, 3) from theirs, if most of those exist."""
        matched = np.flatnonzero(attempt.spot >= 0)
        distances, moved = self._world.query((self.marks + offsets)[matched])
        exists = distances < 0.1 * self._spacing[moved]
        if 2 * exists.sum() > len(matched) and (moved != matched)[exists].any():
            spot = np.full(len(self.marks), _FREE)
            spot[moved[exists]] = attempt.spot[matched[exists]]
            yield self.attempt(spot)

    def shifted(self, attempt: Attempt) -> Iterator[Attempt]:
        """The same spots, each as the next mark in one direction. A regular target then fits nearly as well."""
        for step in self._steps:
            yield from map(self._grown, self._renumbered(attempt, step))

    def sheared(self, attempt: Attempt, fixed: int) -> Iterator[Attempt]:
        """The same with each level shifted by its height above the mark `fixed`, or each row by its distance.

        A camera with skewed pixels would see just that, so only the target's ends and the squareness tell.
        """
        heights = self.marks - self.marks[fixed]
        units = np.where(np.abs(heights) > _THIN * self._size, np.abs(heights), np.inf).min(0)
        counts = np.rint(heights / units) @ np.array(list(product((-1, 0, 1), repeat=3))).T
        options = (
            own
            for count in counts.T
            for step in self._steps
            for own in self._renumbered(attempt, count[:, None] * step)
        )
        distinct = {own.spot.tobytes(): own for own in options if own.alive}
        return map(self._grown, sorted(distinct.values(), key=lambda own: -own.squareness)[:_SHEARS])

    def corners(self) -> Iterator[tuple[int, int]]:
        """Likely matches of the target's corners: the outermost spots that lie in rows, or else that are strong."""
        pixels = self.spots.pixels
        steps = pixels[self._tree.query(pixels, min(7, len(pixels)))[1][:, 1:]] - pixels[:, None]
        onward = self._tree.query(pixels[:, None, None] + steps[:, :, None] * np.arange(2, 5)[:, None])[0].max(2)
        likely = np.flatnonzero((onward < _IN_ROW * np.linalg.norm(steps, axis=2)).any(1))
        if 4 * len(likely) < len(self.marks):
            likely = np.argsort(-self.spots.merit, kind="stable")[: len(self.marks)]
        signs = np.array(list(product((1, -1), repeat=2)))
        marks = (self.marks[:, :2] @ signs.T).argmin(0).tolist()
        for spots in likely[np.argsort(pixels[likely] @ (signs @ self.directions).T, axis=0)[:_CORNER_TRIES]]:
            yield from zip(marks, spots.tolist(), strict=True)
