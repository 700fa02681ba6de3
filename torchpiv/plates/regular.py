"""A grid of one or two levels that stands still or moves on a traverse."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchpiv.errors import InputError, doubt
from torchpiv.plates.agreement import check_numbering
from torchpiv.plates.description import Pictures, Plate, View, raised
from torchpiv.plates.grid import Grid, Numbering, key_of
from torchpiv.plates.landmarks import landmarks
from torchpiv.plates.lattice import level_of
from torchpiv.plates.spacing import check_gaps, check_pitch
from torchpiv.plates.step import measured_step, settled_steps
from torchpiv.plates.traverse import follow

_BEYOND = 2.5  # pitches from the nearest mark, beyond which an origin is off the plate


def as_told(grid: Grid, pictures: Pictures, image: int = 0) -> Numbering:
    """The numbering that the user's pixels give."""
    origin = grid.cell_at(pictures.origins[image])
    if np.linalg.norm(grid.cells - origin, axis=1).min() > _BEYOND:
        raise InputError(
            f"{pictures.name(image)}: there is no mark near origin = {pictures.origins[image].round().tolist()}; give "
            "the column and then the row of a pixel on the plate"
        )
    return Numbering(origin, grid.axes_along(origin, *pictures.directions))


def from_corner(grid: Grid) -> Numbering:
    """The numbering from the lower left mark, with X to the right and Y up."""
    axes = grid.axes_along(grid.cells.mean(0), None, None)
    return Numbering((grid.level(0)[0] @ axes.T).min(0) @ axes, axes)


def _numbered(grids: Sequence[Grid], z: np.ndarray, pitch: float, pictures: Pictures) -> list[Grid]:
    """By the user's pixels, or else by the plate's origin marks, or else from its corner."""
    check_pitch(grids, z, pitch, pictures)
    first = as_told(grids[0], pictures) if len(pictures.origins) else grids[0].key or from_corner(grids[0])
    numbered = follow([grids[0].numbered(first), *grids[1:]], z, pitch, pictures)
    check_gaps(numbered, z, pictures)
    if len(pictures.origins) or key_of(grids):
        return numbered
    if (bounds := landmarks(numbered).bounds()) is None or level_of(grids[0].cells).any():
        raise InputError(
            f"{pictures.name(0)}: shows no origin marks to number the grid by; add origin, a pixel near mark (0, 0), "
            "which must be the same mark for every camera"
        )
    return [grid.numbered(Numbering(bounds[0])) for grid in numbered]


def _keyed(cameras: list[list[Grid]], pictures: Sequence[Pictures]) -> list[list[Grid]]:
    """Cameras that see the origin marks take from them what they were not told, as the first that was told has it."""
    keys = [key_of(grids) for grids in cameras]
    told = [key for key, own in zip(keys, pictures, strict=True) if key and len(own.origins)]
    back = told[0].inverse if told else Numbering(np.zeros(2))
    result = []
    for grids, key, own in zip(cameras, keys, pictures, strict=True):
        if key and own.x_mark is None and own.y_mark is None:
            change = key.then(back)
            change = Numbering(np.zeros(2), change.axes) if len(own.origins) else change
            grids = [grid.numbered(change) for grid in grids]
        result.append(grids)
    return result


def _faces(cameras: Sequence[Sequence[Grid]], depths: Sequence[np.ndarray]) -> list[bool]:
    """Whether each camera sees the other face than the first: mirrored, and at another z."""
    hands = [np.linalg.det(grids[0].plane.jacobians(grids[0].cells[:1])[0]) > 0 for grids in cameras]
    return [hand != hands[0] and set(z) != set(depths[0]) for hand, z in zip(hands, depths, strict=True)]


def regular_views(
    plate: Plate, cameras: Sequence[Sequence[Grid]], pictures: Sequence[Pictures]
) -> tuple[list[list[View]], list[dict[str, Any]]]:
    """Each camera's views, from the grids in its images, and what was settled for it."""
    assert plate.pitch is not None
    pitch, depths = plate.pitch, [np.array(own.z or [0], dtype=float) for own in pictures]
    numbered = [_numbered(grids, z, pitch, own) for grids, z, own in zip(cameras, depths, pictures, strict=True)]
    numbered = _keyed(numbered, pictures)
    if loose := check_numbering(numbered, pictures):
        doubt(
            f"nothing shows that camera {' and '.join(str(k + 1) for k in loose)} and camera 1 take the same mark for "
            "(0, 0), as they see no origin marks or corner of the plate in common; check origin, and then add "
            "trusted = true"
        )

    def points(grid: Grid, z: float, step: float) -> np.ndarray:
        return np.column_stack([pitch * grid.cells, z + step * level_of(grid.cells)]) + 0.0

    steps = [0.0] * len(numbered)
    if plate.levels == 2:
        measured = [
            measured_step(
                np.vstack([points(grid, at, 0) for grid, at in zip(grids, z, strict=True)]),
                np.vstack([grid.pixels for grid in grids]),
                np.concatenate([level_of(grid.cells) == 1 for grid in grids]),
            )
            if np.ptp(z)
            else None
            for grids, z in zip(numbered, depths, strict=True)
        ]
        if settled := settled_steps(measured, _faces(numbered, depths), plate.step):
            steps = settled
        else:
            numbered = [[grid.first_level() for grid in grids] for grids in numbered]
    views = [
        [
            View(k, points(grid, z[k], step), grid.pixels, pitch * grid.radius, grid.shape, raised(z[k]))
            for k, grid in enumerate(grids)
        ]
        for grids, z, step in zip(numbered, depths, steps, strict=True)
    ]
    notes: list[dict[str, Any]] = []
    for grids, own, step in zip(numbered, pictures, steps, strict=True):
        basis = "origin marks" if key_of(grids) else "origin" if len(own.origins) else "corner"
        notes.append({"numbered_by": basis} | ({"step": step} if step else {}))
    return views, notes
