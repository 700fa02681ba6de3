"""Where a board that was held freely stood, as one camera sees it, and where the cameras stand to each other."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product

import numpy as np
import torch
from scipy.optimize import least_squares

from torchpiv.cameras import PinholeCamera
from torchpiv.cameras.bundle import Bundle, Sighting, adjust, extrinsics, placed
from torchpiv.plates.grid import TURNS, Grid, Numbering
from torchpiv.plates.landmarks import landmarks
from torchpiv.plates.planes import PlaneMap

_FOCAL = np.geomspace(0.3, 100, 60)  # image widths
_ODD = np.array([1e-4, 0.05, 0.05, 0.01, 0.01])  # weights that keep focal length, aspect, shear and centre plain
_STEADIEST = 0.05  # pixels; a plain lens is no better a model than that
_ALONE_ITERATIONS, _REWEIGHTINGS = 10, 10
_AGREED = np.radians(8)
_WEAK = 1e-3  # the weight of a guess that both cameras see the same part of a board
_MIRRORED = 0.02  # board widths by which a mirrored camera must fit better
_Seen = tuple[Grid, np.ndarray]  # with its pose


def sighting(camera: int, pose: int, grid: Grid, pitch: float) -> Sighting:
    """The marks of `grid`, for the adjustment."""
    points = np.column_stack([pitch * grid.cells, np.zeros(len(grid.cells))])
    return Sighting(camera, pose, torch.from_numpy(points), torch.from_numpy(grid.pixels))


def scatter(grids: Iterable[Grid]) -> float:
    """The pixels by which a typical mark is off a smooth grid."""
    misses = [np.median(np.linalg.norm(grid.plane(grid.cells) - grid.pixels, axis=1)) for grid in grids]
    return max(float(np.median(misses)), _STEADIEST)


def _nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def _intrinsics(maps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Those (3, 3) under which each board's axes are equally long and at right angles, from its homography."""
    size = max(shape)

    def matrix(values: np.ndarray) -> np.ndarray:
        focal, (aspect, shear, x, y) = size * np.exp(values[0]), values[1:]
        centre = (np.array(shape[::-1]) - 1) / 2 + size * np.array([x, y])
        return np.array([[focal, focal * shear, centre[0]], [0, focal * np.exp(aspect), centre[1]], [0, 0, 1]])

    def misses(values: np.ndarray) -> np.ndarray:
        axes = np.linalg.solve(matrix(values), maps)[..., :2]
        (xx, xy), (_, yy) = (axes.swapaxes(1, 2) @ axes).transpose(1, 2, 0)
        return np.concatenate([(xx - yy) / (xx + yy), 2 * xy / (xx + yy), values * _ODD])

    starts = [np.array([np.log(focal), 0, 0, 0, 0]) for focal in _FOCAL]
    start = min(starts, key=lambda values: np.abs(misses(values)).sum())
    return matrix(least_squares(misses, start, loss="soft_l1", f_scale=0.01, max_nfev=30).x)


def alone(grids: Mapping[int, Grid], pitch: float) -> tuple[PinholeCamera, dict[int, np.ndarray]]:
    """A camera at the origin, and the poses (4, 4) of its boards. However they are numbered, it is the same."""
    rows, columns = next(iter(grids.values())).shape
    middles = {k: grid.cells.mean(0) for k, grid in grids.items()}
    maps = np.array([PlaneMap(pitch * (grid.cells - middles[k]), grid.pixels).matrix for k, grid in grids.items()])
    matrix, poses = _intrinsics(maps, (rows, columns)), []
    for middle, own in zip(middles.values(), np.linalg.inv(matrix) @ maps, strict=True):
        x, y, place = (own / np.linalg.norm(own[:, :2], 2)).T
        pose = np.eye(4)
        pose[:3, :3] = _nearest_rotation(np.stack([x, y, np.cross(x, y)], 1))
        pose[:3, 3] = place - pose[:3, :2] @ (pitch * middle)
        poses.append(pose)
    sheared = np.eye(3)
    sheared[0, 1], matrix[0, 1] = matrix[0, 1] / matrix[0, 0], 0
    lens = PinholeCamera(torch.tensor(matrix), torch.tensor(sheared), torch.tensor(np.zeros(3)), None, (rows, columns))
    seen = [sighting(0, k, grid, pitch) for k, grid in enumerate(grids.values())]
    bundle = Bundle([lens], torch.from_numpy(np.array(poses)))
    bundle = adjust(bundle, seen, 0, scatter(grids.values()), _ALONE_ITERATIONS)
    lens, view = bundle.lenses[0], extrinsics(bundle.lenses[0])
    return placed(lens, torch.eye(4).to(view)), dict(zip(grids, (view @ bundle.poses).numpy(), strict=True))


def motion(numbering: Numbering, pitch: float, up: float | None = None) -> np.ndarray:
    """(4, 4) from a board's coordinates to those under `numbering`. Z turns over with it, unless `up` is its sign."""
    matrix = np.eye(4)
    matrix[:2, :2], matrix[:2, 3] = numbering.axes, pitch * numbering(np.zeros(2))
    matrix[2, 2] = up or np.linalg.det(numbering.axes)
    return matrix


def _tie(grid: Grid, known: Grid, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """A cell of `grid`, the same place in `known`, and the weight of that: full if origin marks or edges say so."""
    if grid.key and known.key:
        return grid.key.origin, known.key.origin, 1.0
    own, other = landmarks([grid]).bounds(), landmarks([known]).bounds()
    if own is not None and other is not None and (np.abs(axes @ (own[1] - own[0])) == other[1] - other[0]).all():
        return own.mean(0), other.mean(0), 1.0
    return grid.cells.mean(0), known.cells.mean(0), _WEAK


def _translation(
    rotation: np.ndarray, pairs: Sequence[tuple[_Seen, _Seen, np.ndarray]], pitch: float
) -> tuple[np.ndarray, float]:
    """The translation (3,) that brings each pair of boards together under its axes, and the miss in board widths."""
    weights, shifts = [], []
    for (grid, pose), (other, world), axes in pairs:
        here, there, sure = _tie(grid, other, axes)
        weights.append(np.diag([sure, sure, 1]) ** 0.5 @ pose[:3, :3].T)
        shifts.append((pose @ [*pitch * here, 0, 1])[:3] - rotation @ (world @ [*pitch * there, 0, 1])[:3])
    system, trust = np.array(weights), np.ones((len(pairs), 1, 1))
    wanted, width = system @ np.array(shifts)[..., None], pitch * np.ptp(pairs[0][0][0].cells, axis=0).max()
    for _ in range(_REWEIGHTINGS):  # towards the least sum of distances, as a board may have moved between exposures
        translation = np.linalg.lstsq(np.vstack([*trust * system]), np.vstack([*trust * wanted]), rcond=None)[0]
        misses = np.linalg.norm(system @ translation - wanted, axis=1, keepdims=True) / width
        trust = (misses + 1e-3) ** -0.5
    return translation[:, 0], float(misses.mean())


def relative(own: Mapping[int, _Seen], known: Mapping[int, _Seen], pitch: float) -> np.ndarray:
    """A camera's extrinsics (4, 4), from its `own` grids and poses, and those that are `known` in the world.

    Of the turns and mirror images that a square grid allows, few give the same rotation in every pose: at least the
    true one and its inversion. The boards' planes then give the translation, whichever marks each camera sees.
    """
    shared = sorted(own.keys() & known.keys())
    turns = [motion(Numbering(np.zeros(2), axes), pitch, up)[:3, :3] for axes, up in product(TURNS, (1, -1))]
    options = np.array([[own[k][1][:3, :3] @ turn.T @ known[k][1][:3, :3].T for turn in turns] for k in shared])
    apart = np.linalg.norm(options[:, :, None, None] - options, axis=(4, 5)) / 2**0.5  # radians, while small
    costs = np.minimum(apart.min(3), 2 * _AGREED).mean(2)
    first, found = costs.min(1).argmin(), []
    for turn in np.flatnonzero(costs[first] < costs.min() + _AGREED / 4):
        chosen, agreed = apart[first, turn].argmin(1), apart[first, turn].min(1) < _AGREED
        rotation = _nearest_rotation(options[np.arange(len(shared)), chosen][agreed].mean(0))
        pairs = [(own[k], known[k], turns[c][:2, :2]) for k, c, ok in zip(shared, chosen, agreed, strict=True) if ok]
        translation, miss = _translation(rotation, pairs, pitch)
        view = np.vstack([np.column_stack([rotation, translation]), [0, 0, 0, 1]])
        found.append((costs[first, turn] + miss + _MIRRORED * (np.linalg.det(rotation) < 0), view))
    return min(found, key=lambda option: option[0])[1]


def renumbering(grid: Grid, known: Grid, between: np.ndarray, pitch: float) -> Numbering:
    """What numbers `grid` like `known`, if `between` (4, 4) roughly takes its coordinates to those."""
    if grid.key and known.key:
        return grid.key.then(known.key.inverse)
    axes = max(TURNS, key=lambda own: float((own * between[:2, :2]).sum()))
    here, there, sure = _tie(grid, known, axes)
    if sure < 1:
        there = (between @ [*pitch * here, 0, 1])[:2] / pitch
    return Numbering(np.rint(here - there @ axes), axes)
