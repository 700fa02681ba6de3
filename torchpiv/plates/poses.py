"""Where a board that was held freely stood, as one camera sees it, and where the cameras stand to each other."""

from collections.abc import Mapping
from itertools import product

import numpy as np
import torch

from torchpiv.cameras import PinholeCamera
from torchpiv.cameras.bundle import Bundle, Sighting, adjust
from torchpiv.plates.grid import TURNS, Grid, Numbering
from torchpiv.plates.landmarks import landmarks
from torchpiv.plates.planes import PlaneMap

_FOCAL = np.geomspace(0.3, 100, 60)  # image widths
_ALONE_ITERATIONS = 15
_AGREED = np.radians(8)
_WEAK = 1e-3  # the weight of a guess that both cameras see the same part of a board


def sighting(camera: int, pose: int, grid: Grid, pitch: float) -> Sighting:
    """The marks of `grid`, for the adjustment."""
    points = np.column_stack([pitch * grid.cells, np.zeros(len(grid.cells))])
    return Sighting(camera, pose, torch.from_numpy(points), torch.from_numpy(grid.pixels))


def _nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def alone(grids: Mapping[int, Grid], pitch: float) -> tuple[PinholeCamera, dict[int, np.ndarray]]:
    """A camera at the origin, and the poses (4, 4) of its boards. However they are numbered, it is the same."""
    rows, columns = next(iter(grids.values())).shape
    middles = {k: grid.cells.mean(0) for k, grid in grids.items()}
    maps = np.array([PlaneMap(pitch * (grid.cells - middles[k]), grid.pixels).matrix for k, grid in grids.items()])

    def intrinsics(focal: float) -> np.ndarray:
        return np.array([[focal, 0, (columns - 1) / 2], [0, focal, (rows - 1) / 2], [0, 0, 1]])

    def skew(focal: float) -> float:
        """A board's two axes are equally long and at right angles."""
        lengths = np.linalg.svd((np.linalg.inv(intrinsics(focal)) @ maps)[..., :2], compute_uv=False)
        return float(np.log(lengths[:, 0] / lengths[:, 1]).sum())

    matrix, poses = intrinsics(min(max(rows, columns) * _FOCAL, key=skew)), []
    for middle, own in zip(middles.values(), np.linalg.inv(matrix) @ maps, strict=True):
        x, y, place = (own / np.linalg.norm(own[:, :2], 2)).T
        pose = np.eye(4)
        pose[:3, :3] = _nearest_rotation(np.stack([x, y, np.cross(x, y)], 1))
        pose[:3, 3] = place - pose[:3, :2] @ (pitch * middle)
        poses.append(pose)
    lens = PinholeCamera(*map(torch.from_numpy, (matrix, np.eye(3), np.zeros(3))), None, (rows, columns))
    seen = [sighting(0, k, grid, pitch) for k, grid in enumerate(grids.values())]
    bundle = adjust(Bundle([lens], torch.from_numpy(np.array(poses))), seen, 0, _ALONE_ITERATIONS)
    lens, view = bundle.lenses[0], extrinsics(bundle.lenses[0])
    return placed(lens, np.eye(4)), dict(zip(grids, view @ bundle.poses.numpy(), strict=True))


def extrinsics(lens: PinholeCamera) -> np.ndarray:
    """(4, 4) from the world to the camera."""
    return np.vstack([np.column_stack([lens.rotation.numpy(), lens.translation.numpy()]), [0, 0, 0, 1]])


def placed(lens: PinholeCamera, view: np.ndarray) -> PinholeCamera:
    """`lens` with the extrinsics `view` (4, 4)."""
    rotation, translation = torch.from_numpy(view[:3, :3]), torch.from_numpy(view[:3, 3])
    return PinholeCamera(lens.intrinsics, rotation, translation, lens.distortion, lens.shape)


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


def relative(
    own: Mapping[int, tuple[Grid, np.ndarray]], known: Mapping[int, tuple[Grid, np.ndarray]], pitch: float
) -> np.ndarray:
    """The extrinsics (4, 4) of a camera, from its `own` grids and poses, and those that are `known` in the world.

    Of the turns and mirror images that a square grid allows, one gives the same rotation in every pose. The boards'
    planes then give the translation, whichever of their marks each camera sees.
    """
    shared = sorted(own.keys() & known.keys())
    turns = [motion(Numbering(np.zeros(2), axes), pitch, up)[:3, :3] for axes, up in product(TURNS, (1, -1))]
    options = np.array([[own[k][1][:3, :3] @ turn.T @ known[k][1][:3, :3].T for turn in turns] for k in shared])
    apart = np.linalg.norm(options[:, :, None, None] - options, axis=(4, 5)) / 2**0.5  # radians, while small
    costs = np.minimum(apart.min(3), 2 * _AGREED).sum(2)
    first, turn = np.unravel_index(costs.argmin(), costs.shape)
    chosen, agreed = apart[first, turn].argmin(1), apart[first, turn].min(1) < _AGREED
    rotation = _nearest_rotation(options[np.arange(len(shared)), chosen][agreed].mean(0))
    normal, pull = np.zeros((3, 3)), np.zeros(3)
    for k, choice in zip(np.array(shared)[agreed], chosen[agreed], strict=True):
        (grid, pose), (other, world) = own[k], known[k]
        here, there, sure = _tie(grid, other, turns[choice][:2, :2])
        weight = pose[:3, :3] @ np.diag([sure, sure, 1]) @ pose[:3, :3].T
        shift = (pose @ [*pitch * here, 0, 1])[:3] - rotation @ (world @ [*pitch * there, 0, 1])[:3]
        normal, pull = normal + weight, pull + weight @ shift
    return np.vstack([np.column_stack([rotation, np.linalg.solve(normal, pull)]), [0, 0, 0, 1]])


def renumbering(grid: Grid, known: Grid, between: np.ndarray, pitch: float) -> Numbering:
    """What numbers `grid` like `known`, if `between` (4, 4) roughly takes its coordinates to those."""
    if grid.key and known.key:
        return grid.key.then(known.key.inverse)
    axes = max(TURNS, key=lambda own: float((own * between[:2, :2]).sum()))
    here, there, sure = _tie(grid, known, axes)
    if sure < 1:
        there = (between @ [*pitch * here, 0, 1])[:2] / pitch
    return Numbering(np.rint(here - there @ axes), axes)
