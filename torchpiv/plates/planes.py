"""Smooth maps between a plane and its image."""

import numpy as np

_PROJECTIVE = 7  # points from which perspective is fitted
_DEGREES = ((120, 5), (25, 3))  # so many points allow a polynomial of that degree
_RIDGE = 1e-4


def homogeneous(points: np.ndarray) -> np.ndarray:
    """`points` (..., D) with a last coordinate of 1."""
    return np.concatenate([points, np.ones_like(points[..., :1])], -1)


def _normaliser(points: np.ndarray) -> np.ndarray:
    centre = points.mean(0)
    scale = 1 / np.abs(points - centre).max()
    return np.array([[scale, 0, -scale * centre[0]], [0, scale, -scale * centre[1]], [0, 0, 1]])


class PlaneMap:
    """A homography `matrix` from `sources` (N, 2) to `targets` (N, 2), plus a polynomial for lenses and windows."""

    def __init__(self, sources: np.ndarray, targets: np.ndarray) -> None:
        self._inward, outward = _normaliser(sources), _normaliser(targets)
        x, y = homogeneous(sources) @ self._inward.T, homogeneous(targets) @ outward.T
        tilt = x[:, :2] * (len(x) >= _PROJECTIVE)
        system = np.block([[x, 0 * x, -y[:, :1] * tilt], [0 * x, x, -y[:, 1:2] * tilt]])
        entries = np.linalg.lstsq(system, y[:, :2].T.ravel(), rcond=None)[0]
        self.matrix = np.linalg.inv(outward) @ np.append(entries, 1).reshape(3, 3) @ self._inward
        degree = next((degree for least, degree in _DEGREES if len(x) >= least), 0)
        self._powers = np.array([(a, b) for a in range(degree + 1) for b in range(degree + 1 - a)]).T
        terms = self._terms(sources)
        normal = terms.T @ terms + _RIDGE * len(x) * np.diag(self._powers.sum(0) > 1)
        self._bend = np.linalg.lstsq(normal, terms.T @ (targets - self._projective(sources)), rcond=None)[0]

    def _terms(self, points: np.ndarray) -> np.ndarray:
        x, y = np.clip(homogeneous(points) @ self._inward[:2].T, -1.5, 1.5).T
        count = self._powers.max() + 1
        return np.vander(x, count, True)[:, self._powers[0]] * np.vander(y, count, True)[:, self._powers[1]]

    def _projective(self, points: np.ndarray) -> np.ndarray:
        seen = homogeneous(points) @ self.matrix.T
        return seen[:, :2] / np.maximum(seen[:, 2:], 1e-6)  # beyond the horizon is far away

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Where `points` (M, 2) go."""
        return self._projective(points) + self._terms(points) @ self._bend

    def jacobians(self, points: np.ndarray) -> np.ndarray:
        """The derivatives (M, 2, 2) at `points` (M, 2); a column is the image of a step along one axis."""
        step = 1e-3 / self._inward[0, 0]
        return np.stack([self(points + d) - self(points - d) for d in step * np.eye(2)], 2) / (2 * step)


def through(jacobians: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The steps (M, 2) in the plane that `jacobians` (M, 2, 2) show as `offsets` (M, 2)."""
    return (np.linalg.pinv(jacobians) @ offsets[..., None])[..., 0]


def scales(jacobians: np.ndarray) -> np.ndarray:
    """The mean magnification of each of `jacobians` (..., 2, 2)."""
    return np.sqrt(np.abs(np.linalg.det(jacobians)))
