"""Calibration files, recognised from their content."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from torchpiv.cameras import Camera, CameraFit, fit_camera, wrong_points
from torchpiv.cameras.fitting import question
from torchpiv.errors import InputError, doubt
from torchpiv.io.cameras import davis, formats
from torchpiv.io.cameras.own_format import parse_camera
from torchpiv.io.cameras.targets import Targets, read_target_table
from torchpiv.io.lines import Lines
from torchpiv.io.table import number
from torchpiv.io.tecplot_tables import is_tecplot
from torchpiv.io.text import read_text
from torchpiv.io.units import factor

_BY_FIRST_LINE = {
    "pinhole": formats.openlpt_pinhole,
    "pinplate": formats.openlpt_pinhole,
    "polynomial": formats.openlpt_polynomial,
    "tsai": formats.myptv_tsai,
    "extendedzolof": formats.myptv_soloff,
    "extendedsoloff": formats.myptv_soloff,
}
_LISTED = 5  # wrong target points that a warning names
_IN_MILLIMETRES = (formats.openlpt_pinhole, formats.openlpt_polynomial, formats.openptv)


class UnknownFormatError(InputError):
    """A file is of none of the formats, as opposed to a faulty one of them."""


class Calibration(NamedTuple):
    """The cameras of one file, and the unit of length that its format implies, if any."""

    cameras: list[Camera]
    unit: str = ""


class TargetFit(NamedTuple):
    """A camera's `fit` to those `points` (N, 3), in `unit`, that are not on the lines `left_out`."""

    fit: CameraFit
    points: Tensor
    unit: str
    left_out: list[int]


def _is_title(line: str) -> bool:
    """Whether a line has words and fewer numbers than a target point."""
    numbers = sum(number(cell) is not None for cell in Lines.cells(line))
    return bool(re.search(r"[a-df-z]", line.replace("nan", "").replace("inf", ""))) and numbers < 5


def _parse(text: str, path: Path) -> Calibration | None:
    if not text.strip():
        raise UnknownFormatError("is empty")
    if text.lstrip().startswith("{"):
        return Calibration([parse_camera(text)])
    if (kind := davis.kind_of(text)) == davis.MODELS:
        return Calibration(davis.read_pinholes(text, path), "mm")
    if kind or is_tecplot(text):
        return None
    lines = Lines(text)
    reader: Callable[[Lines, Path], Camera] | None = _BY_FIRST_LINE.get(lines.first.split(" ")[0])
    if reader is None:
        while lines.rest and _is_title(lines.first):
            lines.text("a title")
        widths = [len(Lines.cells(line)) for _, line in lines.rest]
        if widths == [3, 3, 3, 3, 3, 2, 1, 3] or (path.suffix.lower() == ".ori" and widths[:1] == [3]):
            reader = formats.openptv
        elif widths == [1] * 19:
            reader = formats.proptv_soloff
        elif len(widths) == 3:
            reader = formats.matrix
        elif len(widths) > 3 and sorted(widths)[len(widths) // 2] >= 5:
            return None
        elif len(widths) > 19 and re.fullmatch(r"[1-9]\d?", lines.first) and max(widths[:10]) <= 2:
            return Calibration(formats.openlpt_rig(lines), "mm")
        else:
            raise UnknownFormatError(
                "its format is not recognised, or it is cut short; give a 3 x 4 matrix, target points, or a "
                "calibration of DaVis, OpenLPT, OpenPTV, MyPTV, proPTV or torchpiv"
            )
    return Calibration([reader(lines, path)], "mm" if reader in _IN_MILLIMETRES else "")


def read_models(path: Path) -> Calibration | None:
    """All cameras that a file describes; None for a table, which may hold target points."""
    text = read_text(path)
    try:
        return _parse(text, path)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from error


def _chosen(path: Path, count: int, view: int | None) -> slice:
    """Which of a file's `count` cameras `view` means. A file of one camera ignores it."""
    if view is None or count == 1:
        return slice(None)
    if not 0 <= view < count:
        raise InputError(f"{path}: holds {count} cameras, so there is no camera {view + 1}; set `view`")
    return slice(view, view + 1)


def _fit(path: Path, targets: Targets, pixels: Tensor, model: str | None) -> TargetFit:
    wrong = wrong_points(targets.points, pixels)
    try:
        fit = fit_camera(targets.points[~wrong], pixels[~wrong], model)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except RuntimeError as error:
        raise InputError(f"{path}: no camera fits its points; look for values that are far too large") from error
    lines = [line for line, bad in zip(targets.lines, wrong.tolist(), strict=True) if bad]
    if lines:
        misses = (fit.camera(targets.points[wrong]) - pixels[wrong]).norm(dim=1).tolist()
        listed = ", ".join(
            f"line {line} ({miss:.1f} pixels off)" for line, miss in zip(lines[:_LISTED], misses, strict=False)
        )
        more = f" and {len(lines) - _LISTED} more" * (len(lines) > _LISTED)
        doubt(f"{path}: the camera is fitted without {listed}{more}; correct or remove what is wrong there")
    question(fit, path)
    return TargetFit(fit, targets.points[~wrong], targets.unit, lines)


def _fit_marks(path: Path, model: str | None, view: int | None, unit: str) -> list[TargetFit]:
    """As `fit_targets`, for DaVis's table, in which each camera has marks of its own."""
    cameras, stated, fits = list(davis.read_marks(path).items()), davis.stated_errors(path), []
    for camera, marks in cameras[_chosen(path, len(cameras), view)]:
        points = marks.points * factor("mm", unit)
        found = _fit(path, Targets(points, marks.pixels[None], unit or "mm", marks.lines), marks.pixels, model)
        found.fit.camera.shape = marks.shape
        if camera in stated:
            davis.check_fit(path, camera, found.fit.error, stated[camera])
        fits.append(found)
    return fits


def fit_targets(path: Path, model: str | None = None, view: int | None = None, unit: str = "") -> list[TargetFit]:
    """Fit every camera in a file of target points or, if it has several, the one at position `view`."""
    if davis.kind_of(read_text(path)) == davis.MARKS:
        return _fit_marks(path, model, view, unit)
    targets = read_target_table(path, unit)
    return [_fit(path, targets, pixels, model) for pixels in targets.pixels[_chosen(path, len(targets.pixels), view)]]


def read_view(path: Path, view: int | None = None, unit: str = "") -> tuple[Camera, str]:
    """As `read_camera`, with the unit of length that the file implies, or an empty one.

    Target points that state their unit are converted to `unit`, if that is given.
    """
    if found := read_models(path):
        cameras, unit = found.cameras[_chosen(path, len(found.cameras), view)], found.unit
    else:
        fits = fit_targets(path, None, view, unit)
        cameras, unit = [entry.fit.camera for entry in fits], fits[0].unit
    if len(cameras) > 1:
        raise InputError(f"{path}: holds {len(cameras)} cameras; say which with `view`")
    return cameras[0], unit


def read_camera(path: Path | str, view: int | None = None) -> Camera:
    """The camera that a calibration file describes, or that fits its target points.

    `view`, from 0, chooses the camera in a file of several.
    """
    return read_view(Path(path), view)[0]
