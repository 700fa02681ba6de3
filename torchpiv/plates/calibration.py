"""Pictures of a plate to cameras."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchpiv.cameras import Camera, CameraFit, fit_camera
from torchpiv.cameras.fitting import MODELS, POOR
from torchpiv.cameras.straight import fit_straight
from torchpiv.core import Volume
from torchpiv.errors import InputError, doubt, require_choice
from torchpiv.plates.agreement import check_handedness, hand, stretch, triangulation_error
from torchpiv.plates.coverage import check_coverage, image_share
from torchpiv.plates.description import Pictures, Plate, View
from torchpiv.plates.finding import find_grid
from torchpiv.plates.free import free_views
from torchpiv.plates.grid import Grid
from torchpiv.plates.listed import listed_views
from torchpiv.plates.perspective import unbiased
from torchpiv.plates.regular import regular_views
from torchpiv.plates.strays import misses, without_strays

_MISNUMBERED = 0.1  # of the marks' spacing: a typical miss that no lens explains
_DOUBTFUL = 1.0  # pixels
_STRETCHED = 1.25  # a window does that to a camera at 50 degrees
_WEEDINGS = 3


class PlateCamera(NamedTuple):
    """One camera's `fit` to the marks in its `views`, and `notes` on what was found, for `calibration.json`."""

    fit: CameraFit
    views: list[View]
    notes: dict[str, Any]

    @property
    def camera(self) -> Camera:
        """The fitted camera."""
        return self.fit.camera

    @property
    def points(self) -> torch.Tensor:
        """(N, 3) the marks of all views."""
        return torch.from_numpy(np.vstack([view.points for view in self.views]))

    @property
    def pixels(self) -> torch.Tensor:
        """(N, 2) where they are seen."""
        return torch.from_numpy(np.vstack([view.pixels for view in self.views]))


def _grids(plate: Plate, pictures: Sequence[Pictures], free: bool) -> tuple[list[list[Grid | None]], str | None]:
    """Each image's grid, and the pattern. A plate that is held freely may be missing from some."""
    pattern, cameras = plate.pattern, []
    for own in pictures:
        grids: list[Grid | None] = []
        for k in range(len(own.images)):
            image = own.images[k]
            grid, pattern = find_grid(image, plate.levels, pattern) or (None, pattern)
            if grid is None and not free:
                if not find_grid(image, 3 - plate.levels):
                    raise InputError(f"{own.name(k)}: no plate is found in it; it must show at least 3 by 3 marks")
                if plate.levels == 2:
                    raise InputError(f"{own.name(k)}: its plate shows only one level; remove levels = 2")
            if grid.layered if grid else not free:
                raise InputError(f"{own.name(k)}: shows a second level of marks between the first's; add levels = 2")
            grids.append(grid)
        cameras.append(grids)
    return cameras, pattern


def _fitted(views: list[View], model: str | None) -> tuple[CameraFit, list[View]]:
    def fit(views: list[View]) -> CameraFit:
        points = torch.from_numpy(np.vstack([view.points for view in views]))
        pixels = torch.from_numpy(np.vstack([view.pixels for view in views]))
        return fit_camera(points, pixels, model) if model else fit_straight(points, pixels)

    found = fit(views)
    views = [unbiased(view, found.camera) for view in views]
    for turn in range(_WEEDINGS):  # gross strays hide lesser ones
        kept = without_strays(views, found.camera)
        if turn and sum(len(view.points) for view in kept) == len(found.residuals):
            break
        found, views = fit(kept), kept
    return found, views


def _is_free(plate: Plate, pictures: Sequence[Pictures]) -> bool:
    free = [own.z is None and len(own.images) > 1 for own in pictures]
    if any(free) and not all(free):
        raise InputError(
            f"camera {free.index(True) + 1} has several images and no z, unlike camera {free.index(False) + 1}; give z "
            "for all cameras, or for none if the plate was held freely"
        )
    if any(free) and (plate.marks is not None or plate.levels == 2):
        raise InputError("only a flat grid can be held freely; give each camera's z, or one image for each camera")
    flat = plate.levels == 1 if plate.marks is None else len(torch.as_tensor(plate.marks)[:, 2].unique()) == 1
    for k, own in enumerate(pictures, 1):
        if flat and not any(free) and len(set(own.z or [0])) < 2:
            raise InputError(
                f"camera {k} sees a flat plate in only one plane, which leaves depth unknown; add the missing planes"
            )
    return any(free)


def _question(k: int, found: PlateCamera, pictures: Pictures) -> None:
    """Refuse a camera that cannot have seen its marks so, and warn of one that fits them poorly."""
    errors = [float(np.sqrt(np.square(misses(view, found.camera)).mean())) for view in found.views]
    worst = found.views[int(np.argmax(errors))]
    message = f"camera {k} misses its marks by {found.fit.error:.1f} pixels, most in {pictures.name(worst.image)}"
    spacing = np.sqrt(np.ptp(worst.pixels, axis=0).prod() / len(worst.pixels))
    if found.fit.error > max(POOR, _MISNUMBERED * spacing):
        raise InputError(f"{message}; check z, levels and the list of marks, and that the camera stood still")
    if found.fit.error > _DOUBTFUL:
        doubt(f"{message}; look at its residuals on the page that `calibrate` writes")
    if (stretched := stretch(found.camera, found.views)) > _STRETCHED and not pictures.trusted:
        doubt(
            f"camera {k} would have to stretch its image {stretched:.1f} times one way; check that z is in the unit of "
            "pitch, and the marks on the page. If a very slanted window does that, add trusted = true"
        )


def calibrate_plate(
    plate: Plate, pictures: Sequence[Pictures], model: str | None = None, volume: Volume | None = None
) -> list[PlateCamera]:
    """Find and number the marks in each camera's `pictures` of `plate`, and fit the cameras, on the CPU.

    `model` names one of `fit_camera`'s, in place of straight rays; not for a plate that is held freely.
    There is a warning if the marks do not cover `volume`.
    """
    if model is not None:
        require_choice("camera model", model, MODELS)
    free = _is_free(plate, pictures)
    if free and model:
        raise InputError("the model of a plate that is held freely cannot be chosen; leave out --model")
    notes: list[dict[str, Any]] = [{"numbered_by": "the list"} for _ in pictures]
    pattern: str | None = "dots"
    if plate.marks is not None:
        views = [listed_views(torch.as_tensor(plate.marks).double().cpu().numpy(), own) for own in pictures]
    else:
        assert plate.pitch is not None
        grids, pattern = _grids(plate, pictures, free)
        if free:
            fits, views = free_views(plate.pitch, grids, pictures)
            notes = [{"numbered_by": "origin marks" if pattern == "charuco" else "the poses"} for _ in pictures]
        else:
            views, notes = regular_views(plate, [list(filter(None, own)) for own in grids], pictures)
    found = []
    for k, (own, seen) in enumerate(zip(pictures, views, strict=True)):
        if odd := next((view for view in seen if view.shape != seen[0].shape), None):
            raise InputError(
                f"{own.name(odd.image)}: is not of the size of {own.name(seen[0].image)}; use one camera's images"
            )
        try:
            fit, kept = (fits[k], seen) if free else _fitted(seen, model)
        except InputError as error:
            raise InputError(f"camera {k + 1}: {error}") from error
        fit.camera.shape = seen[0].shape[0], seen[0].shape[1]
        found.append(PlateCamera(fit, kept, {"pattern": pattern, **notes[k]}))
        _question(k + 1, found[-1], own)
    cameras, views = [own.camera for own in found], [own.views for own in found]
    told = [own.x_mark is not None or own.y_mark is not None for own in pictures]
    keyed = [own.notes["numbered_by"] == "origin marks" for own in found]
    hands = list(map(hand, cameras, views))
    one_plane = plate.step is not None and all(len(set(own.z or [0])) == 1 and not own.trusted for own in pictures)
    check_handedness(hands, [not (free or a or b) for a, b in zip(told, keyed, strict=True)], one_plane)
    check_coverage(views, volume)
    distance, count = triangulation_error(cameras, views)
    for fitted, handed in zip(found, hands, strict=True):
        fitted.notes.update(image_covered=image_share(fitted.views), mirrored=handed < 0 if handed else None)
        fitted.notes.update(triangulated=count, triangulation_error=distance if count else None)
    return found
