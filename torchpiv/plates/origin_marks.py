"""The square and the triangle by which a plate shows its origin.

Mark (0, 0) has the triangle half a pitch along X, pointing along Y, and the square half a pitch along Y.
"""

from itertools import product

import numpy as np
from scipy.spatial import KDTree

from torchpiv.plates.centres import Smoothed
from torchpiv.plates.grid import TURNS, Grid, Numbering
from torchpiv.plates.lattice import level_of
from torchpiv.plates.planes import PlaneMap, scales
from torchpiv.plates.spots import PlateSpots

_TRIANGULAR, _SQUARE = 0.08, 0.035  # of the radius, in the outline's third and fourth terms: a third of a sharp one's
_REACH = 2.3  # radii of a dot
_MISPLACED = 0.3  # pitches, for both together
# The disc across the diagonal has the same neighbours in a mirror. The triangle's tip decides, or else the mirror.
_WRONG_TIP, _MIRRORED = 0.12, 0.02
_TIP = 0.8  # cosine of three times the angle by which it may be off


def find_key(grid: Grid, spots: PlateSpots, smoothed: Smoothed) -> Numbering | None:
    """The numbering that a square and a triangle among `spots` give to the dots of `grid`."""
    distances, nearest = KDTree(grid.pixels).query(spots.pixels)
    jacobians = grid.plane.jacobians(grid.cells[nearest])
    size = grid.radius * scales(jacobians)
    between = (distances > size) & (distances < scales(jacobians)) & (np.abs(np.log(spots.radii / size)) < np.log(2))
    pixels, outlines = (
        spots.pixels[between],
        smoothed.outlines(spots.pixels[between], _REACH * grid.radius * jacobians[between]),
    )
    three, four = np.abs(outlines[:, 3:]).T / (outlines[:, 0].real + 1e-9)
    triangles, squares = (three > _TRIANGULAR) & (three > four), (four > _SQUARE) & (four > three)
    levels = np.unique(level_of(grid.cells))
    places = [PlaneMap(*grid.level(level)[::-1])(pixels) for level in levels]
    handed, options = np.linalg.det(grid.plane.jacobians(grid.cells[:1])[0]), []
    for t, s in product(np.flatnonzero(triangles), np.flatnonzero(squares)):
        if np.linalg.norm(places[0][t] - places[0][s]) > 1.5:
            continue
        for level, axes in product(levels, TURNS):
            origin = np.rint(places[level][s] - axes[1] / 2 - level / 2) + level / 2
            miss = np.linalg.norm(places[level][s] - origin - axes[1] / 2)
            miss += min(np.linalg.norm(own[t] - origin - axes[0] / 2) for own in places)  # it may be on either level
            tip = np.cos(np.angle(outlines[t, 3]) - 3 * np.arctan2(axes[1, 1], axes[1, 0]))
            if miss < _MISPLACED:
                cost = miss + _WRONG_TIP * (tip < _TIP) + _MIRRORED * (handed * np.linalg.det(axes) > 0)
                options.append((cost, Numbering(origin, axes)))
    return min(options, key=lambda option: option[0])[1] if options else None
