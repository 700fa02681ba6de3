"""A flat board that was held freely, and pictured by all cameras at once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import least_squares

from torchpiv.cameras import Camera, CameraFit, CorrectedCamera
from torchpiv.cameras.bundle import Bundle, Sighting, adjust, placed, with_bends
from torchpiv.errors import InputError, doubt
from torchpiv.plates.description import Pictures, View
from torchpiv.plates.grid import Grid, Numbering
from torchpiv.plates.perspective import unbiased
from torchpiv.plates.poses import alone, motion, relative, renumbering, scatter, sighting
from torchpiv.plates.regular import as_told, from_corner
from torchpiv.plates.strays import without_strays

_FEWEST = 3  # poses
_TILT = np.radians(5)  # between the boards, at least
_OFF, _HARMLESS = 5.0, 0.5  # times the usual error, and pixels: an image beyond both does not belong
_DEGREES, _WORTH = ((3, 2), (5, 3)), 0.9  # a polynomial must bring the error below this share
_SUSPECT, _REWEIGHTINGS = 2.0, 4  # times the median error, beyond which an image counts less; rounds of that
_Grids = dict[tuple[int, int], Grid]  # by camera and pose


def _rms(residuals: Sequence[torch.Tensor]) -> float:
    return float(torch.cat(list(residuals)).square().sum(1).mean().sqrt())


def _seen(cameras: Sequence[Sequence[Grid | None]], pictures: Sequence[Pictures]) -> _Grids:
    if len({len(own) for own in cameras}) > 1:
        counts = ", ".join(str(len(own)) for own in cameras)
        raise InputError(f"the cameras have {counts} images, so a pose is missing; each needs one image of every pose")
    for k, (grids, own) in enumerate(zip(cameras, pictures, strict=True), 1):
        blank = [own.name(pose) for pose, grid in enumerate(grids) if grid is None]
        if len(grids) - len(blank) < _FEWEST:
            cause = f"no plate is found in {blank[0]}, and " if blank else ""
            raise InputError(
                f"{cause}camera {k} sees the plate in {len(grids) - len(blank)} poses; a plate that is held freely "
                f"needs at least {_FEWEST}, and better 10. If it stood on a traverse, give z"
            )
        if blank:
            doubt(f"no plate is found in {', '.join(blank)}; camera {k} is calibrated from its other images")
    return {(k, pose): grid for k, grids in enumerate(cameras) for pose, grid in enumerate(grids) if grid}


def _joined(grids: _Grids, count: int, pitch: float, pictures: Sequence[Pictures]) -> tuple[Bundle, _Grids, int]:
    """A first bundle, the grids under one numbering for each pose, and the pose that defines the world's axes."""
    own = [{pose: grid for (camera, pose), grid in grids.items() if camera == k} for k in range(len(pictures))]
    lenses, poses = map(list, zip(*(alone(mine, pitch) for mine in own), strict=True))
    for k, mine in enumerate(poses, 1):
        normals = np.array([pose[:3, 2] for pose in mine.values()])
        if np.abs(normals @ normals.T).min() > np.cos(_TILT):
            raise InputError(
                f"camera {k} sees the plate in parallel planes only; give z, or tilt it between the images"
            )
    fixed = min(pose for _, pose in grids)
    lead = max((k for k in range(len(own)) if fixed in own[k]), key=lambda k: not fixed and len(pictures[k].origins))
    grid = own[lead][fixed]
    told = not fixed and len(pictures[lead].origins)
    world_numbering = as_told(grid, pictures[lead]) if told else grid.key or from_corner(grid)
    views = {lead: poses[lead][fixed] @ np.linalg.inv(motion(world_numbering, pitch))}
    known: dict[int, tuple[Grid, np.ndarray]] = {fixed: (grid.numbered(world_numbering), np.eye(4))}
    numbered, k = {}, lead
    while True:
        for pose, grid in own[k].items():
            world = np.linalg.inv(views[k]) @ poses[k][pose]
            world[:3, 2] *= np.linalg.det(world[:3, :3])  # a mirrored camera's
            other, there = known.setdefault(pose, (grid, world))
            numbered[k, pose] = grid.numbered(renumbering(grid, other, np.linalg.inv(there) @ world, pitch))
        if len(views) == len(own):
            break
        k = max(sorted(set(range(len(own))) - views.keys()), key=lambda k: len(own[k].keys() & known.keys()))
        if len(own[k].keys() & known.keys()) < _FEWEST:
            raise InputError(f"camera {k + 1} shares fewer than {_FEWEST} poses with the others; add some that all see")
        views[k] = relative({pose: (grid, poses[k][pose]) for pose, grid in own[k].items()}, known, pitch)
    stack = np.array([known[pose][1] if pose in known else np.eye(4) for pose in range(count)])
    lenses = [placed(lens, torch.from_numpy(views[k])) for k, lens in enumerate(lenses)]
    return Bundle(lenses, torch.from_numpy(stack)), numbered, fixed


def _slide(camera: Camera, pose: torch.Tensor, grid: Grid, pitch: float) -> np.ndarray:
    """The shift (2,) of its cells, in pitches, under which `camera` sees `grid` best."""
    points = sighting(0, 0, grid, pitch).points @ pose[:3, :3].T + pose[:3, 3]

    def misses(shift: np.ndarray) -> np.ndarray:
        return (camera(points + pose[:3, :2] @ torch.from_numpy(pitch * shift)).numpy() - grid.pixels).ravel()

    return least_squares(misses, np.zeros(2), max_nfev=10).x


def _errors(bundle: Bundle, seen: Sequence[Sighting]) -> np.ndarray:
    """The pixels (N,) by which each image's marks are missed, but for a few strays."""
    return np.array([float(own.norm(dim=1).quantile(0.75)) for own in bundle.residuals(seen)])


def _robustly(bundle: Bundle, seen: list[Sighting], fixed: int, noise: float) -> tuple[Bundle, np.ndarray]:
    """`bundle` adjusted so that a few wrong images do not spoil it, and the error (N,) of each."""
    errors, weights = _errors(bundle, seen), np.zeros(len(seen))
    for _ in range(_REWEIGHTINGS):
        earlier, weights = weights, np.minimum(max(_SUSPECT * np.median(errors), _HARMLESS) / errors, 1) ** 2
        if np.abs(weights - earlier).max() < 0.01:
            break
        weighted = [own._replace(weight=float(weight)) for own, weight in zip(seen, weights, strict=True)]
        bundle = adjust(bundle, weighted, fixed, noise)
        errors = _errors(bundle, seen)
    return bundle, errors


def _consistent(
    bundle: Bundle, grids: _Grids, fixed: int, pitch: float, pictures: Sequence[Pictures]
) -> tuple[Bundle, _Grids]:
    """Adjust, and one by one renumber or leave out the images that do not fit the others."""
    renumbered, allowed, noise = set(), len(grids) // 4, scatter(grids.values())
    while True:
        bundle, errors = _robustly(bundle, [sighting(*key, grid, pitch) for key, grid in grids.items()], fixed, noise)
        size = np.median([np.ptp(grid.pixels, axis=0).max() for grid in grids.values()])
        if errors.max() < max(_OFF * noise, _HARMLESS) or (
            errors.max() < _OFF * np.quantile(errors, 0.25) and errors.max() < 0.005 * size
        ):
            return bundle, grids
        key = k, pose = list(grids)[int(errors.argmax())]
        rest = {other: grid for other, grid in grids.items() if other != key}
        if not allowed or sum(camera == k for camera, _ in rest) < _FEWEST:
            raise InputError(
                f"{pictures[k].name(pose)}: misses by {errors.max():.1f} pixels, and too many images disagree on where "
                "the plate was; check that the cameras' images are of the same instants, and show more of the plate"
            )
        shift = _slide(bundle.cameras[k], bundle.poses[pose], grids[key], pitch)
        if key not in renumbered and np.rint(shift).any() and np.abs(shift - np.rint(shift)).max() < 0.3:
            renumbered.add(key)
            grids = grids | {key: grids[key].numbered(Numbering(-np.rint(shift)))}
            continue
        doubt(
            f"{pictures[k].name(pose)}: is left out, as the other images put the plate elsewhere; it may have moved "
            "between the cameras' exposures, or have another pitch"
        )
        grids, allowed = rest, allowed - 1


def _views(bundle: Bundle, grids: _Grids, pitch: float) -> list[list[View]]:
    """Each camera's, without the bias of perspective and without strays."""
    found = []
    for k, camera in enumerate(bundle.cameras):
        own = [
            View(pose, bundle.world(sighting(k, pose, grid, pitch)).numpy(), grid.pixels, pitch * grid.radius,
                 grid.shape, bundle.poses[pose].numpy())
            for (seer, pose), grid in sorted(grids.items()) if seer == k
        ]  # fmt: skip
        found.append(without_strays([unbiased(view, camera) for view in own], camera))
    return found


def _detections(views: Sequence[Sequence[View]]) -> list[Sighting]:
    return [
        Sighting(
            k, own.image, torch.tensor((own.points - own.pose[:3, 3]) @ own.pose[:3, :3]), torch.tensor(own.pixels)
        )
        for k, mine in enumerate(views)
        for own in mine
    ]


def free_views(
    pitch: float, cameras: Sequence[Sequence[Grid | None]], pictures: Sequence[Pictures]
) -> tuple[list[CameraFit], list[list[View]]]:
    """Each camera's fit and views, from the grids in its images. The board's first pose defines the world's axes."""
    bundle, grids, fixed = _joined(_seen(cameras, pictures), len(cameras[0]), pitch, pictures)
    bundle, grids = _consistent(bundle, grids, fixed, pitch, pictures)
    for k, own in enumerate(pictures):
        if len(own.origins) and (k, 0) in grids and grids[k, 0].cell_at(own.origins[0]).any():
            doubt(f"camera {k + 1}: its origin is wrong, as the poses show that it is another mark; it was not used")
    seen, model, noise = _detections(_views(bundle, grids, pitch)), "lens", scatter(grids.values())
    bundle = plain = adjust(bundle, seen, fixed, noise)
    for degrees in _DEGREES:
        bent = adjust(with_bends(plain, seen, degrees), seen, fixed, noise)
        spare = 1 - len(bent.bends) * len(bent.bends[0].exponents) / sum(len(own.points) for own in seen)
        if _rms(bent.residuals(seen)) > _WORTH * spare * _rms(bundle.residuals(seen)):
            break
        bundle, model = bent, "lens-rays-{}-{}".format(*degrees)
    views = _views(bundle, grids, pitch)
    seen = _detections(views)
    bundle = adjust(bundle, seen, fixed, noise)
    fits = []
    for k, mine in enumerate(views):
        points = [bundle.world(own) for own in seen if own.camera == k]
        mine[:] = [
            replace(own, points=moved.numpy(), pose=bundle.poses[own.image].numpy())
            for own, moved in zip(mine, points, strict=True)
        ]
        world, lens = torch.cat(points), bundle.lenses[k]
        camera = CorrectedCamera(lens, bundle.bends[k].in_world(world)) if bundle.bends else lens
        pixels = torch.cat([own.pixels for own in seen if own.camera == k])
        fits.append(CameraFit(camera, model, pixels - camera(world), {}))
    return fits, views
