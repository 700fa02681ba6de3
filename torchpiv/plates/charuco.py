"""ChArUco boards: OpenCV reads the markers, and their numbers tell where each square is."""

from importlib.util import find_spec
from itertools import product
from typing import NamedTuple

import numpy as np

from torchpiv.errors import InputError
from torchpiv.plates.planes import PlaneMap, through

# A smaller dictionary is the start of the largest of its family.
_FAMILIES = ("4X4_1000", "5X5_1000", "6X6_1000", "7X7_1000", "ARUCO_ORIGINAL", "APRILTAG_36h11")
_FEWEST, _WIDEST = 5, 60  # markers; squares in a row
_CORNERS = np.array([(-1, 1), (1, 1), (1, -1), (-1, -1)]) / 2  # in OpenCV's order, with Y up
_MISFIT = 0.1  # of a square
_MISREAD = 3  # interquartile ranges from the median: a number that dirt has made of a marker
_LEGACY = 0.01  # the same: the pattern that starts with a marker must fit better, since a part may fit both


class Markers(NamedTuple):
    """The `plane` from cells to pixels, the `cells` (N, 2) of the corners beside markers, and a marker's `size`.

    Cell (0, 0) is the board's top left corner, and Y is up. `size` is in pitches.
    """

    plane: PlaneMap
    cells: np.ndarray
    size: float


def readable() -> bool:
    """Whether OpenCV is installed."""
    return find_spec("cv2") is not None


def _layout(numbers: np.ndarray, corners: np.ndarray) -> Markers | None:
    """The board on which the markers of these `numbers` (N,) and `corners` (N, 4, 2) are upright squares."""
    low, high = np.quantile(numbers, [0.25, 0.75])
    usual = np.abs(numbers - np.median(numbers)) <= _MISREAD * (high - low + 1)
    numbers, corners = numbers[usual], corners[usual]
    centres, options = corners.mean(1), []
    for columns, first in product(range(3, _WIDEST), (0, 1)):
        row = (2 * numbers + first) // columns  # they fill every other square, row by row
        column = 2 * numbers - row * columns + (first if columns % 2 else (first + row) % 2)
        middles = np.stack([column + 0.5, -row - 0.5], 1)
        if np.linalg.matrix_rank(middles - middles[0]) < 2:
            continue
        plane = PlaneMap(middles, centres)
        offsets = through(plane.jacobians(middles)[:, None], corners - plane(middles)[:, None])
        size = float(np.median(offsets / _CORNERS))
        misses = np.linalg.norm(offsets - size * _CORNERS, axis=2).mean(1)
        if 0.3 < size < 1:
            options.append((float(np.quantile(misses, 0.8)) + _LEGACY * (not first), middles, misses < _MISFIT, size))
    miss, middles, good, size = min(options, key=lambda option: option[0], default=(np.inf, centres, numbers, 0.0))
    if miss > _MISFIT:
        return None
    outline = (middles[good, None] + size * _CORNERS).reshape(-1, 2)
    cells = np.unique((middles[good, None] + _CORNERS).reshape(-1, 2), axis=0)
    return Markers(PlaneMap(outline, corners[good].reshape(-1, 2)), cells, size)


def find_markers(image: np.ndarray) -> Markers | None:
    """The markers in `image` (rows, columns), of any usual dictionary and seen directly or in a mirror."""
    if not readable():
        raise InputError('a ChArUco board needs OpenCV; in the torchpiv checkout, run pip install ".[charuco]"')
    from cv2 import aruco

    low, high = np.quantile(image[::3, ::3], [0.002, 0.998])
    grey = np.clip(255 * (image - low) / (high - low + 1e-9), 0, 255).astype(np.uint8)
    found = []
    for family, mirrored in product(_FAMILIES, (False, True)):
        detector = aruco.ArucoDetector(aruco.getPredefinedDictionary(getattr(aruco, f"DICT_{family}")))
        quads, numbers, others = detector.detectMarkers(np.ascontiguousarray(grey[:, ::-1]) if mirrored else grey)
        if len(quads) + len(others) < _FEWEST:
            break
        if len(quads) >= _FEWEST:
            corners = np.array(quads, dtype=float).reshape(-1, 4, 2)
            if mirrored:
                corners[..., 0] = image.shape[1] - 1 - corners[..., 0]
            if markers := _layout(numbers.ravel(), corners):
                found.append(markers)
                if len(quads) > len(others) / 2:
                    break
    return max(found, key=lambda markers: len(markers.cells), default=None)
