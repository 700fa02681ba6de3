"""Where a listed target's marks must appear, given those that are matched so far.

The camera is a pinhole with a little distortion, and all its terms have a Gaussian prior. So any number of matches says
where each other mark is, and how surely. It has to be stiff: a supple one would follow a row that is counted wrongly.
"""

from typing import NamedTuple

import numpy as np

from torchpiv.cameras.polynomial import exponents_up_to

# Priors of the terms of each degree, and of perspective, for a target as wide as the image, and in such widths.
_PRIOR, _PERSPECTIVE = np.array([30.0, 2.0, 0.015, 0.03]), 0.3
_NOISE = 0.0007  # image widths


class Expectation(NamedTuple):
    """For N marks.

    Attributes:
        pixels: (N, 2) where they are expected.
        deviation: (N,) of that, in pixels.
        slopes: (2, 3) pixels for each unit of length, in the middle of the matches.
        agreement: The number of matches, with less for each that is missed by more than its noise.
    """

    pixels: np.ndarray
    deviation: np.ndarray
    slopes: np.ndarray
    agreement: float


class Expecter:
    """For `marks` (N, 3) in an image of this `shape`. `size` is the target's."""

    def __init__(self, marks: np.ndarray, shape: tuple[int, ...]) -> None:
        self.size, self._width = float(np.ptp(marks, axis=0).max()), max(shape)
        self._places, self._middle = (marks - marks.mean(0)) / self.size, np.array(shape[::-1]) / 2
        powers = np.array(exponents_up_to(3))
        self._linear = [powers.tolist().index(row) for row in np.eye(3).tolist()]
        self._terms, self._degrees = (self._places[:, None] ** powers).prod(2), powers.sum(1)

    def __call__(self, known: np.ndarray, pixels: np.ndarray) -> Expectation:
        """What it implies that the marks `known` (K,) are at `pixels` (K, 2)."""
        seen, places = (pixels - self._middle) / self._width, self._places[known]
        span = min(float(np.sqrt(seen.var(0).sum() / places.var(0).sum())), 2.0) if len(known) > 1 else 1.0
        prior = _PRIOR[self._degrees] * span ** (self._degrees * (self._degrees > 1)) / _NOISE
        terms, tilts = self._terms * prior, self._places * (_PERSPECTIVE * span / _NOISE)
        # seen (1 + tilts @ c) = terms @ weights is linear. Both coordinates share c, which is solved for first.
        own, sides = terms[known], -seen.T[..., None] * tilts[known]
        covariance = np.linalg.inv(own.T @ own + np.eye(own.shape[1]))
        explained = covariance @ (own.T @ sides)
        rest = (sides - own @ explained).reshape(-1, 3)
        spread = np.linalg.inv(rest.T @ sides.reshape(-1, 3) + np.eye(3))
        c = spread @ (rest.T @ seen.T.ravel())
        weights = covariance @ (own.T @ seen) - (explained @ c).T
        depth = np.maximum(1 + tilts @ c, 0.1)
        expected = terms @ weights / depth[:, None]
        lever = expected.T[..., None] * tilts + terms @ explained
        variance = ((terms @ covariance) * terms).sum(1) + ((lever @ spread) * lever).sum(2).max(0)
        slopes = (weights * prior[:, None])[self._linear].T - np.outer(seen.mean(0), c) * _PERSPECTIVE * span / _NOISE
        return Expectation(
            self._middle + self._width * expected,
            self._width * _NOISE * np.sqrt(variance.clip(0) + 1) / depth,
            slopes * self._width / self.size / depth[known].mean(),
            float((1 / (1 + np.square((expected[known] - seen) / (4 * _NOISE)).sum(1))).sum()),
        )
