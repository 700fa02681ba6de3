"""Calibration files, recognised from their content."""

import re
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from torchpiv.cameras import Camera, MatrixCamera, PinholeCamera, TsaiCamera
from torchpiv.errors import InputError
from torchpiv.io.text import read_text


class _Lines:
    """The lines of a calibration that are not blank or comments, read from the top."""

    def __init__(self, text: str) -> None:
        stripped = (
            (n, line.split("#")[0].strip().strip(",;").strip()) for n, line in enumerate(text.split("\n"), 1)
        )
        self.rest = [(number, line) for number, line in stripped if line]

    def text(self, what: str) -> str:
        if not self.rest:
            raise InputError(f"the file ends before {what}; it may be cut short")
        self.number, line = self.rest.pop(0)
        return line

    def numbers(self, what: str, count: int | None = None) -> Tensor:
        line = self.text(what)
        # Commas are decimal where something else already separates the numbers.
        decimal = ";" in line or (
            "." not in line and re.search(r"\d,\d\S*\s+[-+\d]", line) and ", " not in line
        )
        cells = re.split(r"[\s,;]+", (line.replace(",", ".") if decimal else line).strip("[] "))
        try:
            values = [float(cell.strip('"')) for cell in cells]
        except ValueError:
            values = []
        if not values or len(values) != (count or len(values)):
            raise InputError(
                f"line {self.number} should hold {what} ({count or 'some'} numbers), not {line[:80]!r}"
            )
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    def matrix(self, what: str, rows: int, columns: int) -> Tensor:
        return torch.stack([self.numbers(f"a row of {what}", columns) for _ in range(rows)])


def _matrix(lines: _Lines) -> Camera:
    return MatrixCamera(lines.matrix("the 3 x 4 camera matrix", 3, 4))


def _openlpt_pinhole(lines: _Lines) -> Camera:
    for what in ("the model", "the calibration error", "the pose error"):
        lines.text(what)
    rows, columns = lines.numbers("the image size", 2).long().tolist()
    intrinsics = lines.matrix("the camera matrix", 3, 3)
    distortion = lines.numbers("the distortion coefficients")
    lines.numbers("the rotation vector", 3)
    rotation = lines.matrix("the rotation matrix", 3, 3)
    lines.matrix("the inverse rotation matrix", 3, 3)
    return PinholeCamera(
        intrinsics, rotation, lines.numbers("the translation", 3), distortion, (rows, columns)
    )


def _myptv_tsai(lines: _Lines) -> Camera:
    lines.text("the model")
    lines.text("the camera's name")
    size = lines.numbers("the image size", 2)
    centre, angles = lines.numbers("the centre", 3), lines.numbers("the angles", 3)
    focal, offset = lines.numbers("the focal length", 1)[0], lines.numbers("the principal point", 2)
    correction = lines.matrix("the correction", 2, 5)
    return TsaiCamera(centre, angles, focal, size / 2 + offset, correction, (int(size[1]), int(size[0])))


def _recognise(lines: _Lines) -> Callable[[_Lines], Camera]:
    first = lines.rest[0][1].lower() if lines.rest else ""
    if first == "pinhole":
        return _openlpt_pinhole
    if first.startswith("tsai"):
        return _myptv_tsai
    if len(lines.rest) == 3:
        return _matrix
    raise InputError(
        "its format is not recognised; give a 3 x 4 matrix, an OpenLPT PINHOLE file or a MyPTV Tsai file"
    )


def read_camera(path: Path | str) -> Camera:
    """The camera that a calibration file describes."""
    lines = _Lines(read_text(Path(path)))
    try:
        return _recognise(lines)(lines)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
