"""Pictures of calibration plates, through any camera."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchpiv.cameras import Camera
from torchpiv.core.checks import checked
from torchpiv.errors import InputError, require_choice, require_positive

_FINE = 3  # samples across a pixel
_NODES = 24  # across the image, at which the camera is inverted
_NEWTON_STEPS = 12
# Each outline as the normals of its sides, in degrees, and their distance from the centre in radii.
_OUTLINES = {"disc": ((), 1.0), "square": ((0, 90, 180, 270), 0.95), "triangle": ((30, 150, 270), 0.62)}
_Lookup = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _project(camera: Camera, pose: np.ndarray, points: np.ndarray) -> np.ndarray:
    return camera(torch.from_numpy(points @ pose[:3, :3].T + pose[:3, 3])).numpy()


def _lookup(camera: Camera, shape: Sequence[int], pose: np.ndarray, start: np.ndarray) -> _Lookup:
    """From rows (R,) and columns (C,) to the X and Y (2, R, C) that they see in the plane of `start` (3,)."""
    from scipy.interpolate import RectBivariateSpline

    rows, columns = (np.linspace(-1, side, _NODES) for side in shape)
    wanted = np.stack(np.meshgrid(columns, rows), 2)
    points, small = np.tile(start, (_NODES, _NODES, 1)), 1e-5 * (1 + np.abs(start).max())
    for _ in range(_NEWTON_STEPS):
        seen, *moved = _project(camera, pose, points + small * np.eye(4)[:3, None, None, 1:])
        slopes = np.stack([own - seen for own in moved], 3) / small
        points[..., :2] += np.linalg.solve(slopes, (wanted - seen)[..., None])[..., 0]
    splines = [RectBivariateSpline(rows, columns, points[..., axis], kx=5, ky=5) for axis in (0, 1)]
    return lambda rows, columns: np.stack([spline(rows, columns) for spline in splines])


def _samples(start: int, stop: int) -> np.ndarray:
    return (np.arange(_FINE * start, _FINE * stop) + 0.5) / _FINE - 0.5


def _recorded(fine: np.ndarray, blur: float) -> Tensor:
    from scipy.ndimage import gaussian_filter1d

    for _ in range(2):
        fine = gaussian_filter1d(fine, blur * _FINE, mode="nearest")
        fine = fine.reshape(len(fine), -1, _FINE).mean(2).T
    return torch.from_numpy(np.ascontiguousarray(fine))


def _pose(pose: Tensor | None) -> np.ndarray:
    return np.eye(4) if pose is None else checked("pose", pose, (4, 4)).double().numpy()


def render_dots(
    camera: Camera,
    shape: Sequence[int],
    marks: Tensor,
    radius: float,
    pose: Tensor | None = None,
    outline: str = "disc",
    blur: float = 0.7,
) -> Tensor:
    """An image (rows, columns) that is 1 on a plate's dots and 0 elsewhere, on the CPU.

    Args:
        camera: Any.
        shape: Rows and columns.
        marks: (N, 3) the dots' centres on the plate. They face along its Z.
        radius: Of a dot, in world units.
        pose: (4, 4) from the plate to the world; by default they are the same.
        outline: "disc", "square", or a "triangle" that points along Y.
        blur: The lens's standard deviation, in pixels.
    """
    require_positive(radius=radius, blur=blur)
    require_choice("outline", outline, _OUTLINES)
    points, place = checked("marks", marks, ("N", 3)).double().numpy(), _pose(pose)
    angles, distance = _OUTLINES[outline]
    normals = np.stack([np.cos(np.radians(angles)), np.sin(np.radians(angles))], 1)
    fine = np.zeros((_FINE * shape[0], _FINE * shape[1]), dtype=np.float32)
    box = 1.4 * radius * np.array([(-1, -1, 0), (-1, 1, 0), (1, -1, 0), (1, 1, 0)])
    for z in np.unique(points[:, 2]):
        level = points[points[:, 2] == z]
        lookup = _lookup(camera, shape, place, level.mean(0))
        for centre, corners in zip(level, _project(camera, place, level[:, None] + box), strict=True):
            (left, top), (right, bottom) = np.clip([corners.min(0) - 1, corners.max(0) + 2], 0, shape[::-1]).astype(int)
            if left < right and top < bottom:
                offsets = lookup(_samples(top, bottom), _samples(left, right)) - centre[:2, None, None]
                beyond = np.tensordot(normals, offsets, 1).max(0) if angles else np.hypot(*offsets)
                inside = (distance * radius - beyond) / (np.hypot(*np.gradient(beyond)) + 1e-12)  # in samples
                patch = fine[_FINE * top : _FINE * bottom, _FINE * left : _FINE * right]
                np.maximum(patch, np.clip(inside + 0.5, 0, 1), out=patch, casting="same_kind")
    return _recorded(fine, blur)


def render_board(
    camera: Camera, shape: Sequence[int], squares: Tensor, side: float, pose: Tensor | None = None, blur: float = 0.7
) -> Tensor:
    """As `render_dots`, for a board of `squares` (rows, columns) with those values and 0 around them.

    Each has this `side`. The first row is the top one, and the board's origin its lower left corner.
    """
    from scipy.ndimage import map_coordinates

    require_positive(side=side, blur=blur)
    values = checked("squares", squares, ("rows", "columns")).double().numpy()[::-1].T
    if min(shape) < 2:
        raise InputError(f"an image needs at least 2 rows and columns, not {tuple(shape)}")
    lookup = _lookup(camera, shape, _pose(pose), np.append(side * np.array(values.shape) / 2, 0))
    places = lookup(_samples(0, shape[0]), _samples(0, shape[1])) / side
    # An edge between two squares is a ramp one sample wide, which keeps its place exact.
    edges, widths = np.rint(places), np.hypot(*np.gradient(places, axis=(1, 2)))
    ramps = edges + np.clip((places - edges) / np.minimum(widths, 1) + 0.5, 0, 1)
    return _recorded(map_coordinates(np.pad(values, 1), ramps, np.float32, order=1, mode="nearest"), blur)
