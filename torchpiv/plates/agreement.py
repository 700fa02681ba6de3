"""Whether all cameras give a mark the same number.

Each camera is fitted to its own numbers, so a grid that is shifted by one still triangulates perfectly. Only what
tells one mark from the next can show it.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import torch

from torchpiv.cameras import Camera
from torchpiv.errors import InputError, doubt
from torchpiv.plates.description import Pictures, View, words
from torchpiv.plates.grid import TURNS, Grid, Numbering, key_of
from torchpiv.plates.landmarks import best_numbering, compare, landmarks

_EVIDENCE = 5  # landmarks; one missing mark has four edges, and may be dirt
_FEWER = 3  # times fewer conflicts make another numbering the right one
_TELECENTRIC = 0.01  # change of magnification over a depth of the plate's width
_PARALLEL = 1e-4  # of a triangulation's firmest direction


def _refuse(wrong: int, right: int, change: Numbering, evidence: str, grid: Grid, remedy: str = "") -> InputError:
    origin, x, y = (np.rint(grid.plane(change.inverse(np.array([cell])))[0]) for cell in ((0, 0), (1, 0), (0, 1)))
    keys = f"origin = {origin.astype(int).tolist()}"
    if (change.axes == TURNS[0]).all():
        fault = f"its origin is wrong, and its grid shifted by {words(change.origin)} marks"
    else:
        fault = "its origin or its axes are wrong, and its grid turned or mirrored"
        keys += f", x_mark = {x.astype(int).tolist()} and y_mark = {y.astype(int).tolist()}"
    return InputError(
        f"camera {wrong + 1} does not number the marks as camera {right + 1} does: by {evidence}, {fault}. If camera "
        f"{right + 1} is right, give camera {wrong + 1} about {keys}{remedy}"
    )


def check_numbering(cameras: Sequence[Sequence[Grid]], pictures: Sequence[Pictures]) -> list[int]:
    """Refuse cameras that number the plate differently. Return those that nothing ties to the first."""
    own_keys, seen = [key_of(grids) for grids in cameras], [landmarks(grids) for grids in cameras]
    groups, faults = list(range(len(cameras))), list[tuple[int, int, Numbering, str]]()
    for a, b in combinations(range(len(cameras)), 2):
        first, second = own_keys[a], own_keys[b]
        if first and second:
            change, evidence, tied = second.then(first.inverse), "the plate's origin marks", True
            wrong = change.changes
        else:
            now, (change, best), evidence = (
                compare(seen[a], seen[b]),
                best_numbering(seen[a], seen[b]),
                "the plate's edges",
            )
            gain = best.shared - now.shared
            wrong = (
                gain > 0 and _FEWER * best.conflicts <= now.conflicts and 2 * (now.conflicts - best.conflicts) >= gain
            )
            shifted = max(
                compare(seen[a], seen[b].numbered(Numbering(step))).shared for step in np.vstack([*TURNS[:4:3]])
            )
            tied = not wrong and now.shared >= shifted + _EVIDENCE - 2
            wrong = wrong and best.score - now.score >= 2 * _EVIDENCE - 2
        trusted = pictures[a].trusted or pictures[b].trusted
        if wrong and not trusted:
            faults += [(b, a, change, evidence), (a, b, change.inverse, evidence)]
        if tied or trusted:
            groups = [groups[a] if group == groups[b] else group for group in groups]
    if faults:  # the camera that disagrees with the most others, or else with the plate's own origin

        def blame(fault: tuple[int, int, Numbering, str]) -> tuple[int, bool]:
            key = own_keys[fault[0]]
            return sum(other[0] == fault[0] for other in faults), bool(key and key.changes)

        bad, good, change, evidence = max(faults, key=blame)
        hidden = "" if own_keys[bad] and own_keys[good] else "; if marks are only hidden from it, add trusted = true"
        raise _refuse(bad, good, change, evidence, cameras[bad][0], hidden)
    return [k for k, group in enumerate(groups) if group != groups[0]]


def _slopes(camera: Camera, points: np.ndarray, step: float) -> np.ndarray:
    """The derivatives (N, 2, 3) of the pixels."""
    moved = torch.from_numpy(points[:, None, None] + step * np.stack([np.eye(3), -np.eye(3)], 1))
    return np.subtract(*np.moveaxis(camera(moved).numpy(), 2, 0)).swapaxes(1, 2) / (2 * step)


def triangulation_error(cameras: Sequence[Camera], views: Sequence[Sequence[View]]) -> tuple[float, int]:
    """The RMS distance of triangulated marks from their places, in world units, and how many there are."""
    points = [np.vstack([view.points for view in own]) for own in views]
    size = float(np.ptp(np.vstack(points), axis=0).max())
    places, which = np.unique(np.rint(np.vstack(points) / size * 1e7).astype(np.int64), axis=0, return_inverse=True)
    normal, pull = np.zeros((len(places), 3, 3)), np.zeros((len(places), 3, 1))
    marks = np.split(which.ravel(), np.cumsum([len(own) for own in points]))
    for camera, own, at, index in zip(cameras, views, points, marks, strict=False):
        slopes = _slopes(camera, at, 1e-4 * size)
        misses = np.vstack([view.pixels for view in own]) - camera(torch.from_numpy(at)).numpy()
        np.add.at(normal, index, slopes.swapaxes(1, 2) @ slopes)
        np.add.at(pull, index, slopes.swapaxes(1, 2) @ misses[..., None])
    firmness = np.linalg.eigvalsh(normal)
    shared = firmness[:, 0] > _PARALLEL * firmness[:, 2]
    errors = np.linalg.solve(normal[shared], pull[shared])
    return float(np.sqrt(np.square(errors).sum() / max(shared.sum(), 1))), int(shared.sum())


def stretch(camera: Camera, views: Sequence[View]) -> float:
    """How much more `camera` magnifies one way than the other, across its line of sight; 1 for square pixels in air."""
    points = np.vstack([view.points for view in views])
    wide, narrow = np.linalg.svd(_slopes(camera, points.mean(0)[None], 0.05 * points.std(0).min())[0], compute_uv=False)
    return float(wide / narrow)


def hand(camera: Camera, views: Sequence[View]) -> int:
    """1 if X, Y and Z are right-handed as `camera` sees them, -1 if not, and 0 for a telecentric lens."""
    points = np.vstack([view.points for view in views])
    middle, step = points.mean(0)[None], 0.05 * float(points.std(0).min())
    sight = np.cross(*_slopes(camera, middle, step)[0])
    sight *= step / np.linalg.norm(sight)
    near, far = (np.linalg.norm(_slopes(camera, middle + way * sight, step)) for way in (-1, 1))
    change = np.log(near / far) / (2 * step) * np.ptp(points, axis=0).max()
    return int(np.sign(change)) if abs(change) > _TELECENTRIC else 0


def check_handedness(hands: Sequence[int], assumed: Sequence[bool], signed_by_step: bool) -> None:
    """Warn of cameras that are the others' mirror image and whose axes were `assumed`, and of a step's wrong sign."""
    usual = np.sign(sum(hands)) or next(filter(None, hands), 0)
    if signed_by_step and usual < 0 and max(hands) <= 0:
        doubt(
            "X, Y and Z come out left-handed, which reverses vorticity; unless the cameras look through a mirror, "
            "change the sign of step"
        )
    for k, own in enumerate(hands):
        if own and own != usual and assumed[k]:
            doubt(
                f"camera {k + 1} comes out as a mirror image of the others; if it looks from behind the plate or "
                "through a mirror, give its x_mark and y_mark, and otherwise check the order of its z"
            )
