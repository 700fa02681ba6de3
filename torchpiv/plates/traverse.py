"""Following mark (0, 0) through one camera's pictures of a plate on a traverse.

From one plane to the next the grid may move by more than half a pitch, and a wrong count would still fit a camera.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from torchpiv.errors import InputError, doubt
from torchpiv.plates.description import Pictures
from torchpiv.plates.grid import Grid, Numbering
from torchpiv.plates.landmarks import compare, landmarks
from torchpiv.plates.lattice import level_of
from torchpiv.plates.planes import scales
from torchpiv.plates.spacing import apparent_pitch, common_pixels

_REFRACTION = 0.5, 1.05  # a ray's slope in the fluid, over the slope that the foreshortening shows
_SLACK, _SLOPE_SLACK = 0.08, 0.12  # pitches, and pitches for each pitch of travel
_TELECENTRIC = 3e-4  # a change of magnification that says nothing
_CLEARLY_NEARER, _CLEARLY_ALIKE = 0.12, 3  # pitches; landmarks
_ON_COURSE = 0.15  # pitches from where the earlier planes point
_FLAT = 0.01  # pitches of parallax below which two levels cannot be told apart


def _parallax(grid: Grid) -> np.ndarray:
    """How far (2,) the second level appears from the middles of the first's cells, in pitches."""
    cells, pixels = grid.level(1)
    return (grid.unplane(pixels) - cells).mean(0) if len(cells) else np.zeros(2)


def _aligned(grid: Grid, known: Grid, pixel: np.ndarray) -> Grid:
    """`grid` with the axes and levels of `known`, and the origin that moves least at `pixel` (2,)."""
    place = known.unplane(pixel[None])
    axes = grid.axes_along(grid.unplane(pixel[None])[0], *known.plane.jacobians(place)[0].T)
    options = []
    for level in np.unique(level_of(grid.cells)):
        own = grid.numbered(Numbering(np.full(2, level / 2), axes))
        drift = (own.unplane(pixel[None]) - place)[0]
        unlike = np.linalg.norm(_parallax(own) - _parallax(known))
        options.append(
            (unlike + _FLAT * np.linalg.norm(drift - np.rint(drift)), own.numbered(Numbering(np.rint(drift))))
        )
    return min(options, key=lambda option: option[0])[1]


def _slopes(grid: Grid, known: Grid, pixel: np.ndarray, travel: float) -> list[np.ndarray]:
    """How far (2,) the ray through `pixel` would cross the plate in air, in pitches; both ways if that is unknown.

    Foreshortening gives the ray's slope. Perspective says which side is the farther, and whether the plate recedes.
    """
    place = known.unplane(pixel[None])
    _, (wide, narrow), (_, across) = np.linalg.svd(known.plane.jacobians(place)[0])
    slope = travel * np.sqrt((wide / narrow) ** 2 - 1) * across
    grows = apparent_pitch(grid, pixel[None]) - apparent_pitch(known, pixel[None])
    nearer = np.subtract(*np.log(scales(known.plane.jacobians(place + np.stack([across, -across]))))) / 2
    if abs(grows) < _TELECENTRIC or abs(nearer) < abs(grows) / travel * np.sqrt(1 - (narrow / wide) ** 2) / 3:
        return [slope, -slope]
    return [slope * np.sign(grows * nearer)]


def _counted(grid: Grid, known: Grid, pixel: np.ndarray, travel: float) -> list[tuple[float, np.ndarray]]:
    """The origins that `grid` may have, each after its miss beyond what the view's angle allows, in pitches."""
    drift = (grid.unplane(pixel[None]) - known.unplane(pixel[None]))[0]
    slopes = _slopes(grid, known, pixel, travel)
    reach = int(min(np.abs(slopes[0]).max() + _SLOPE_SLACK * travel, 50)) + 2
    origins = np.array(list(product(range(-reach, reach + 1), repeat=2)), dtype=float)
    misses = np.full(len(origins), np.inf)
    for slope in slopes:
        along = np.clip((drift - origins) @ slope / (slope @ slope + 1e-12), *_REFRACTION)
        misses = np.minimum(misses, np.linalg.norm(drift - origins - along[:, None] * slope, axis=1))
    return [(float(misses[k]) - _SLACK - _SLOPE_SLACK * travel, origins[k]) for k in np.argsort(misses)[:25]]


def _by_angle(grid: Grid, known: Grid, pixel: np.ndarray, travel: float, name: str) -> np.ndarray:
    """The origin (2,) of `grid` that the view's angle allows and the landmarks favour."""
    options = _counted(grid, known, pixel, travel)
    own, other = landmarks([grid]), landmarks([known])
    ranked = sorted(
        (
            (miss / _CLEARLY_NEARER - compare(other, own.numbered(Numbering(origin))).score / _CLEARLY_ALIKE, k)
            for k, (miss, origin) in enumerate(options)
            if miss < max(options[0][0], 0) + _CLEARLY_NEARER
        ),
    )
    if len(ranked) > 1 and ranked[1][0] - ranked[0][0] < 1:
        raise InputError(
            f"{name}: the plate has moved too far to tell which mark is which; check that z is in the unit of pitch "
            "and that no plane is missing, or give origin as a list with a pixel for each image"
        )
    miss, origin = options[ranked[0][1]]
    if miss > 0:
        doubt(f"{name}: the marks have not moved as z and the camera's angle suggest; check z, or give each an origin")
    return origin


def follow(grids: Sequence[Grid], z: np.ndarray, pitch: float, pictures: Pictures) -> list[Grid]:
    """`grids`, all numbered like the first."""
    pixel = common_pixels(grids).mean(0)
    done, slope = {0: grids[0]}, None
    bounds = [landmarks([grid]).bounds() for grid in grids]
    whole = len({None if own is None else tuple(sorted(own[1] - own[0])) for own in bounds}) == 1
    while len(done) < len(grids):
        k, near = min(product(set(range(len(grids))) - set(done), done), key=lambda ks: abs(z[ks[0]] - z[ks[1]]))
        known, travel = done[near], (z[k] - z[near]) / pitch
        grid = _aligned(grids[k], known, pixel)
        drift = (grid.unplane(pixel[None]) - known.unplane(pixel[None]))[0]
        outline, earlier = landmarks([grid]).bounds(), landmarks([known]).bounds()
        course = None if slope is None else drift - slope * travel
        if len(pictures.origins) > 1:
            numbering = Numbering(grid.cell_at(pictures.origins[k]))
        elif grid.key and known.key:
            numbering = grid.key.then(known.key.inverse)
        elif whole and outline is not None and earlier is not None:
            numbering = Numbering(outline[0] - earlier[0])
        elif course is not None and np.linalg.norm(course - np.rint(course)) < _ON_COURSE:
            numbering = Numbering(np.rint(course))
        else:
            numbering = Numbering(_by_angle(grid, known, pixel, abs(travel), pictures.name(k)) if travel else 0 * drift)
        done[k] = grid.numbered(numbering)
        if travel and slope is None:
            slope = (done[k].unplane(pixel[None]) - known.unplane(pixel[None]))[0] / travel
    return [done[k] for k in range(len(grids))]
