"""Calibration files, recognised from their content."""

import re
from collections.abc import Callable
from pathlib import Path

from torchpiv.cameras import Camera, CameraFit, fit_camera
from torchpiv.cameras.fitting import question
from torchpiv.errors import InputError
from torchpiv.io import camera_formats as formats
from torchpiv.io.camera_files import parse_camera
from torchpiv.io.lines import Lines
from torchpiv.io.targets import read_targets
from torchpiv.io.text import read_text

_BY_FIRST_LINE = {
    "pinhole": formats.openlpt_pinhole,
    "pinplate": formats.openlpt_pinhole,
    "polynomial": formats.openlpt_polynomial,
    "tsai": formats.myptv_tsai,
    "extendedzolof": formats.myptv_soloff,
    "extendedsoloff": formats.myptv_soloff,
}


def _recognise(lines: Lines) -> Callable[[Lines, Path], Camera] | None:
    """The reader of these lines; None for a table of target points."""
    word = lines.first.split(" ")[0]
    if word in _BY_FIRST_LINE:
        return _BY_FIRST_LINE[word]
    while lines.rest and re.search(r"[a-df-z]", lines.first.replace("nan", "").replace("inf", "")):
        lines.text("a title")
    widths = [len(Lines.cells(line)) for _, line in lines.rest]
    if widths == [3, 3, 3, 3, 3, 2, 1, 3]:
        return formats.openptv
    if widths == [1] * 19:
        return formats.proptv_soloff
    if len(widths) == 3:
        return formats.matrix
    if len(widths) > 3 and widths[0] >= 5:
        return None
    raise InputError(
        "its format is not recognised, or it is cut short; give a 3 x 4 matrix, target points, or a "
        "calibration of OpenLPT, OpenPTV, MyPTV, proPTV or torchpiv"
    )


def fit_targets(path: Path, model: str | None = None, view: int | None = None) -> list[CameraFit]:
    """Fit every camera in a file of target points or, if it has several, the one at position `view`."""
    points, pixels = read_targets(path)
    if view is not None and len(pixels) > 1:
        if not 0 <= view < len(pixels):
            raise InputError(f"{path}: holds {len(pixels)} cameras, so there is no camera {view + 1}; set `view`")
        pixels = pixels[view : view + 1]
    try:
        fits = [fit_camera(points, seen, model) for seen in pixels]
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    for fit in fits:
        question(fit, path)
    return fits


def read_camera(path: Path | str, view: int | None = None) -> Camera:
    """The camera that a calibration file describes, or that fits its target points.

    `view`, from 0, chooses the camera in a file of several cameras' target points.
    """
    path = Path(path)
    text = read_text(path)
    try:
        if text.lstrip().startswith("{"):
            return parse_camera(text)
        lines = Lines(text)
        if reader := _recognise(lines):
            return reader(lines, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    fits = fit_targets(path, view=view)
    if len(fits) > 1:
        raise InputError(f"{path}: holds {len(fits)} cameras; say which with `view`")
    return fits[0].camera
