"""From an image to the grid of marks that it shows."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from torch import Tensor

from torchpiv.errors import InputError
from torchpiv.plates import charuco
from torchpiv.plates.centres import Smoothed
from torchpiv.plates.gauge import Gauge, dot_windows
from torchpiv.plates.grid import TURNS, Grid, Numbering
from torchpiv.plates.lattice import FEWEST, Lattice, company, find_lattice, fringe, keys, level_of, squared
from torchpiv.plates.origin_marks import find_key
from torchpiv.plates.planes import PlaneMap, scales
from torchpiv.plates.spots import PlateSpots, find_spots, sample

_CORNER_WINDOW = 0.3  # pitches
REACH = 2.2  # a spot's rough radii, within which its outline is sought
_LARGE = 1.2  # times the neighbours' radius
_ROUNDS = 8  # of looking beyond the marks so far
_EMPTY_REACH = 2  # cells
_STRAY, _HARMLESS = 8.0, 0.01  # times the median miss, and pitches: a mark beyond both is off the grid
_TWINS, _BETWEEN, _ZIGZAG = 1.5, 0.7, 0.3  # of a second level: a factor in size, a share of the cells, pixels
_SURE = 12  # marks that are no accident
_QUICK_SIDE = 1400  # pixels


def as_array(image: Tensor) -> np.ndarray:
    """`image` (rows, columns) in float32, with its masked pixels at the median."""
    if image.ndim != 2:
        raise InputError(f"an image must have shape (rows, columns), not {tuple(image.shape)}")
    values = image.detach().cpu().float().numpy()
    known = np.isfinite(values)
    return values if known.all() else np.where(known, values, np.median(values[known]) if known.any() else 0)


def _expected(cells: np.ndarray, pixels: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pixels (M, 2) and Jacobians (M, 2, 2) of the cells `wanted`, from the marks on the same level."""
    places, jacobians = np.zeros((len(wanted), 2)), np.zeros((len(wanted), 2, 2))
    for level in np.unique(level_of(wanted)):
        known, own = level_of(cells) == level, level_of(wanted) == level
        plane = PlaneMap(cells[known], pixels[known])
        places[own], jacobians[own] = plane(wanted[own]), plane.jacobians(wanted[own])
    return places, jacobians


def _enough(cells: np.ndarray, levels: int) -> bool:
    counts = np.bincount(level_of(cells), minlength=levels)
    return bool(counts.sum() >= FEWEST and counts.min() >= 4)


def _on_grid(cells: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Which marks (N,) lie where the others say."""
    kept = company(cells) > 0
    for _ in range(2):
        if not _enough(cells[kept], level_of(cells).max() + 1):
            break
        expected, jacobians = _expected(cells[kept], pixels[kept], cells)
        misses = np.linalg.norm(expected - pixels, axis=1) / scales(jacobians)
        kept = (misses < max(_STRAY * np.median(misses), _HARMLESS)) & (company(cells) > 0)
    return kept


def _measured(
    image: np.ndarray, cells: np.ndarray, rough: np.ndarray, radii: np.ndarray | None, window: float = _CORNER_WINDOW
) -> tuple[Grid, Smoothed] | None:
    """Marks from their `rough` pixels, with those beside them that were too faint or too cut to be spotted.

    Dots have `radii` (N,), and corners a `window`, both in pitches.
    """
    levels, radius = level_of(cells).max() + 1, 0.0 if radii is None else float(np.median(radii))

    def windows(jacobians: np.ndarray, own: np.ndarray | float = radius) -> np.ndarray:
        return dot_windows(jacobians, own) if radius else window * jacobians

    def signs(cells: np.ndarray) -> np.ndarray | None:
        return None if radius else 1 - 2 * (cells.sum(1) % 2)

    sizes = np.zeros(len(cells)) if radii is None else radii
    large = sizes > _LARGE * np.median(sizes[KDTree(cells).query(cells, FEWEST)[1]], 1)
    first = windows(_expected(cells, rough, cells)[1], np.where(large, sizes, radius))
    gauge = Gauge(image, first)
    pixels, good = gauge(rough, first, signs(cells))
    spotted, large_cells = cells, cells[large]
    cells, pixels, tried = cells[good], pixels[good], cells[good]
    for _ in range(_ROUNDS):
        if not _enough(cells, levels):
            return None
        new = fringe(cells)
        new = new[~np.isin(keys(new), keys(tried))]
        kept = _on_grid(cells, pixels)
        if not _enough(cells[kept], levels):
            return None
        expected, jacobians = _expected(cells[kept], pixels[kept], new)
        seen = gauge.smoothed.inside(expected)
        found, good = gauge(expected[seen], windows(jacobians[seen]), signs(new[seen]))
        cells, pixels, tried = (
            np.vstack([cells, new[seen][good]]),
            np.vstack([pixels, found[good]]),
            np.vstack([tried, new]),
        )
        if not good.any():
            break
    kept = _on_grid(cells, pixels)
    if not _enough(cells[kept], levels):
        return None
    near = fringe(cells[kept], _EMPTY_REACH)
    near = near[~np.isin(keys(near), keys(np.vstack([cells, spotted])))]  # a dirty mark is not a missing one
    cells, pixels = cells[kept], pixels[kept]
    expected, jacobians = _expected(cells, pixels, near)
    reach = np.linalg.norm(windows(jacobians), axis=2)
    empty = near[gauge.smoothed.inside(expected - reach) & gauge.smoothed.inside(expected + reach)]
    return Grid(cells, pixels, np.isin(keys(cells), keys(large_cells)), empty, radius, image.shape), gauge.smoothed


def _layered(grid: Grid, spots: PlateSpots) -> bool:
    """Whether a grid of one level has a like dot in most of its cells, or has every other mark displaced."""
    if level_of(grid.cells).any():
        return False
    distances, nearest = KDTree(grid.pixels).query(spots.pixels)
    size = scales(grid.plane.jacobians(grid.cells))[nearest]
    own = KDTree(spots.pixels).query(grid.pixels)[1][nearest]
    within = np.isin(keys(np.rint(grid.unplane(spots.pixels))), keys(grid.cells[company(grid.cells) == 8]))
    between = within & (distances > 2 * grid.radius * size) & spots.alike(slice(None), own, _TWINS)
    misses = (grid.pixels - grid.plane(grid.cells)) * (1 - 2 * (grid.cells.sum(1, keepdims=True) % 2))
    zigzag = np.linalg.norm(misses.mean(0)) > max(2 * np.linalg.norm(misses.std(0)), _ZIGZAG)
    places = grid.unplane(spots.pixels[between]) if between.any() else np.zeros((1, 2))
    regular = np.abs(np.exp(2j * np.pi * places).sum(0)).min()  # dirt has no one place in the cells
    return bool(zigzag or regular > max(_BETWEEN * (company(grid.cells) == 8).sum(), 2))


def _dots(image: np.ndarray, spots: PlateSpots, lattice: Lattice) -> Grid | None:
    cells, pixels = lattice.cells, spots.pixels[lattice.indices]
    reach = REACH * spots.radii[lattice.indices]
    smoothed = Smoothed(image, float(np.median(reach)) / 2)
    # In a steep view the grid's shortest steps may be diagonals, but the dots are round on the plate.
    round_ = smoothed.outlines(pixels, reach[:, None, None] * np.eye(2))
    oval = round_[:, 2] / (round_[:, 0].real + 1e-9)
    a, b = np.clip([np.median(oval.real), np.median(oval.imag)], -0.5, 0.5)
    jacobian = np.linalg.solve([[1 + a, b], [b, 1 - a]], np.median(_expected(cells, pixels, cells)[1], 0))
    upright = squared(cells, jacobian.T @ jacobian)
    if (upright[:, 0] % 1 == upright[:, 1] % 1).all():
        cells = upright
    jacobians = _expected(cells, pixels, cells)[1]
    reach = reach / scales(jacobians)
    radii = smoothed.outlines(pixels, jacobians * reach[:, None, None])[:, 0].real * reach
    found = _measured(image, cells, pixels, radii) if np.median(radii) > 0 else None
    return found and replace(found[0], key=find_key(found[0], spots, found[1]), layered=_layered(found[0], spots))


def _checkerboard(image: np.ndarray, spots: PlateSpots, lattice: Lattice) -> Grid | None:
    """Of the ways to lay axes on the corners, the right one has squares that are plain and alternate."""
    pixels = spots.pixels[lattice.indices]
    within = np.array([(0.25, 0.25), (0.75, 0.25), (0.25, 0.75), (0.75, 0.75)])

    def contrast(cells: np.ndarray) -> float:
        values = sample(image, pixels[:, None] + within @ PlaneMap(cells, pixels).jacobians(cells).swapaxes(1, 2))
        return abs(float(values.mean(1) @ (cells.sum(1) % 2 - np.mean(cells.sum(1) % 2))))

    shears = [np.eye(2), *(np.eye(2) + sign * np.eye(2, k=k) for sign in (1, -1) for k in (1, -1))]
    found = _measured(image, max((lattice.cells @ shear for shear in shears), key=contrast), pixels, None)
    return found and found[0]


def _charuco(image: np.ndarray) -> Grid | None:
    markers = charuco.find_markers(image)
    found = markers and _measured(image, markers.cells, markers.plane(markers.cells), None, 0.55 * (1 - markers.size))
    return replace(found[0], key=Numbering(np.zeros(2), TURNS[0])) if found else None


def _best_dots(spots: dict[str, PlateSpots], levels: int) -> tuple[PlateSpots, Lattice] | None:
    found = [(spots[kind], lattice) for kind in ("bright", "dark") if (lattice := find_lattice(spots[kind], levels))]
    return max(found, key=lambda own: own[0].merit[own[1].indices].sum(), default=None)


def _rather(spots: PlateSpots, corners: Lattice, dots: tuple[PlateSpots, Lattice] | None) -> bool:
    """Whether a board has corners, not `dots`. Squares pass for vague dots, and large dots' gaps for corners."""
    if dots is None:
        return True
    clearer = np.median(spots.clarity[corners.indices]) > np.median(dots[0].clarity[dots[1].indices])
    return bool(clearer and 2 * len(corners.cells) > len(dots[1].cells))


def find_grid(image: Tensor, levels: int = 1, pattern: str | None = None) -> tuple[Grid, str] | None:
    """The grid in `image` (rows, columns) and its pattern, which is recognised unless it is given."""
    values = as_array(image)
    if pattern == "charuco":
        return (grid, pattern) if (grid := _charuco(values)) else None
    spots = find_spots(values)
    dots = None if pattern == "checkerboard" else _best_dots(spots, levels)
    if pattern != "dots" and levels == 1:
        if (
            pattern is None
            and len(spots["corners"].pixels) >= FEWEST
            and charuco.readable()
            and (grid := _charuco(values))
        ):
            return grid, "charuco"
        corners = find_lattice(spots["corners"])
        if (
            corners
            and _rather(spots["corners"], corners, dots)
            and (grid := _checkerboard(values, spots["corners"], corners))
        ):
            return grid, "checkerboard"
    return (grid, "dots") if dots and (grid := _dots(values, *dots)) else None


def shows_plate(image: Tensor) -> bool:
    """Whether `image` (rows, columns) shows a regular grid of dots or squares, as random particles do not."""
    values = as_array(image)
    step = -(-max(values.shape) // _QUICK_SIDE)
    if min(values.shape) < step:
        return False
    rows, columns = (side // step for side in values.shape)
    values = values[: rows * step, : columns * step].reshape(rows, step, columns, step).mean((1, 3))
    lattices = (find_lattice(spots, levels) for spots in find_spots(values).values() for levels in (1, 2))
    return any(lattice and len(lattice.cells) >= _SURE for lattice in lattices)
