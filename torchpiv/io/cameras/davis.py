"""DaVis's `Calibration.xml` and `MarkPositionTable.xml`.

The layout is known from other programs' readers, not from a real file. So a model is believed only if it sees the
marks as well as it says it does, and whatever else may be in it is refused.
"""

import re
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import torch
from torch import Tensor

from torchpiv.cameras import Camera, PinholeCamera
from torchpiv.cameras.fitting import POOR
from torchpiv.errors import InputError, doubt
from torchpiv.io.cameras.xml_files import attributes, line_of, numbers, parse_xml
from torchpiv.io.paths import existing, natural_key
from torchpiv.io.text import read_text

MODELS, MARKS = "Calibration.xml", "MarkPositionTable.xml"
_ROOT = re.compile(r"\s*(?:<\?.*?\?>\s*|<!.*?>\s*){0,9}<(Calibration|MarkTable)[\s>]", re.DOTALL)
_PINHOLE = "PinholeOpenCV"
_LENS = {
    f"{kind.title()}Distortion": [f"{kind}DistortionCoefficient{k}" for k in (1, 2)]
    for kind in ("radial", "tangential")
}
_INTERNAL = {*_LENS, "FocalLengthPixel", "SensorPixelSizeMm", "PrincipalPoint", "OriginPixelPosition"}
_MODEL_SLACK, _FIT_SLACK = 1.25, 2.0  # times the stated error, for DaVis's own model and for ours
_ROUNDING = 0.02  # pixels


class Marks(NamedTuple):
    """One camera's marks.

    Attributes:
        points: (N, 3) in millimetres.
        pixels: (N, 2).
        weights: (N,) above 0.
        lines: Where each is in the file.
        views: (N,) which picture of the plate each is from.
        shape: Rows and columns of the image, if they are given.
    """

    points: Tensor
    pixels: Tensor
    weights: Tensor
    lines: list[int]
    views: Tensor
    shape: tuple[int, int] | None

    def error(self, pixels: Tensor, kept: Tensor) -> float:
        """How far `pixels` (N, 2) are from those marks that are `kept` (N,), as DaVis's weighted root mean square."""
        squares = (pixels - self.pixels).square().sum(1)
        return float(((squares * self.weights)[kept].sum() / self.weights[kept].sum()).sqrt().nan_to_num(torch.inf))


def kind_of(text: str) -> str | None:
    """`MODELS` or `MARKS`, if `text` is such a file."""
    found = _ROOT.match(text[:2000])
    return found and (MODELS if found[1] == "Calibration" else MARKS)


def _tensor(values: object) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def _numbered(elements: list[Element], name: str) -> dict[int, Element]:
    """Cameras' elements by their number, ascending."""
    found = {int(numbers(element, element.tag, name)[0]): element for element in elements}
    if not elements or len(found) < len(elements):
        raise InputError("should hold each camera once; it may be cut short, or of a version that is not known")
    return dict(sorted(found.items()))


def _marks(camera: Element) -> Marks:
    marks = [(k, mark) for k, view in enumerate(camera.findall("View")) for mark in view.iter("Mark")]
    rows = []
    for view, mark in marks:
        weight = numbers(mark, "Mark", "w") if "w" in mark.attrib else [1.0]
        rows.append([*numbers(mark, "WorldPos", *"xyz"), *numbers(mark, "RawPos", *"xy"), *weight, line_of(mark), view])
    values = _tensor([row for row in rows if row[5] > 0]).view(-1, 8)
    if not len(values):
        raise InputError(f"the camera on line {line_of(camera)} has no marks; calibrate it")
    size = numbers(camera, "Camera", "Height", "Width") if "Width" in camera.attrib else [0, 0]
    shape = (int(size[0]), int(size[1])) if min(size) >= 1 else None
    return Marks(values[:, :3], values[:, 3:5], values[:, 5], values[:, 6].long().tolist(), values[:, 7].long(), shape)


def read_marks(path: Path) -> dict[int, Marks]:
    """Each camera's marks, by its number. The folder of every camera has a copy that holds them all."""
    text = read_text(path)
    try:
        cameras = _numbered(parse_xml(text).findall("Camera"), "CameraNumber")
        return {number: _marks(camera) for number, camera in cameras.items()}
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def marks_in(folder: Path) -> Path | None:
    """The mark table of the calibration in `folder`."""
    places = [folder, *sorted(folder.glob("[Cc]amera*/"), key=natural_key)]
    return next((path for place in places if (path := existing(place, MARKS)).is_file()), None)


def _mappers(text: str) -> tuple[dict[int, Element], bool]:
    """Each camera's model in the first coordinate system, and whether further views of the plate have their own."""
    systems = list(parse_xml(text).iter("CoordinateSystem"))
    return _numbered(systems[0].findall("CoordinateMapper") if systems else [], "CameraIdentifier"), len(systems) > 1


def camera_numbers(path: Path) -> list[int]:
    """DaVis's numbers of the cameras in either kind of file, in the order of its views."""
    text = read_text(path)
    return list(_mappers(text)[0] if kind_of(text) == MODELS else read_marks(path))


def _rotation(angles: list[float] | np.ndarray) -> Tensor:
    """Rz Ry Rx."""
    from scipy.spatial.transform import Rotation

    return _tensor(Rotation.from_euler("xyz", angles).as_matrix())


def _pinhole(number: int, mapper: Element) -> Camera:
    if mapper.get("Type") != _PINHOLE:
        raise InputError(f"camera {number} has the model {mapper.get('Type', '')[:40]!r}, and only {_PINHOLE} is read")
    internal = [own for group in mapper.iter("InternalCameraParameters") for own in group]
    unknown = [own.tag for own in internal if own.tag not in _INTERNAL]
    lens = [(own, name) for own in internal if own.tag in _LENS for name in attributes(own)]
    unknown += [name for own, name in lens if name not in _LENS[own.tag] and numbers(own, own.tag, name)[0]]
    if unknown:
        raise InputError(f"camera {number} has a {unknown[0][:40]}, whose meaning is not known")
    (size,), focal = numbers(mapper, "SensorPixelSizeMm", "Value"), numbers(mapper, "FocalLengthPixel", *"xy")
    rows, columns = numbers(mapper, "OriginalImageSize", "Height", "Width")
    if min(size, *map(abs, focal)) <= 0 or min(rows, columns) < 1:
        raise InputError(f"camera {number} has a size or a focal length of zero")
    centre, given = numbers(mapper, "PrincipalPoint", *"xy"), {own.tag for own in internal}
    return PinholeCamera(
        _tensor([[focal[0] / size, 0, centre[0]], [0, focal[1] / size, centre[1]], [0, 0, 1]]),  # the lengths are in mm
        _rotation(numbers(mapper, "RotationAngles", "Rx", "Ry", "Rz")),
        _tensor(numbers(mapper, "TranslationMm", "Tx", "Ty", "Tz")),
        _tensor([numbers(mapper, tag, *names) if tag in given else [0, 0] for tag, names in _LENS.items()]).flatten(),
        (int(rows), int(columns)),
    )


def _check(path: Path, table: Path, cameras: dict[int, Camera], stated: dict[int, float], first_view: bool) -> None:
    """Refuse `cameras` that miss their marks, unless one motion of the plate explains that for all of them."""
    from scipy.optimize import least_squares

    marks = read_marks(table)
    if missing := set(cameras) - set(marks):
        raise InputError(f"camera {min(missing)} has no marks in {table.name}, so it cannot be checked")
    kept = {k: marks[k].views == 0 if first_view else marks[k].views >= 0 for k in cameras}

    def seen(motion: np.ndarray) -> dict[int, Tensor]:
        turn, shift = _rotation(motion[:3]), _tensor(motion[3:])
        return {k: camera(marks[k].points @ turn.T + shift).detach() for k, camera in cameras.items()}

    def residuals(motion: np.ndarray) -> np.ndarray:
        parts = [
            ((own - marks[k].pixels) * marks[k].weights.sqrt()[:, None])[kept[k]] for k, own in seen(motion).items()
        ]
        return torch.cat(parts).flatten().numpy()

    def failing(motion: np.ndarray) -> dict[int, float]:
        errors = {k: marks[k].error(own, kept[k]) for k, own in seen(motion).items()}
        return {k: error for k, error in errors.items() if error > _MODEL_SLACK * stated[k] + _ROUNDING}

    still = np.zeros(6)
    if not (errors := failing(still)):
        return
    tried = len(cameras) > 1 and max(errors.values()) < torch.finfo(torch.float32).max
    if tried and not failing(least_squares(residuals, still, x_scale="jac", max_nfev=100).x):
        doubt(f"{path}: its origin or axes were moved after the plate was recorded; results are in the moved ones")
        return
    worst = max(errors, key=lambda k: errors[k])
    raise InputError(
        f"camera {worst} misses its marks by {errors[worst]:.3g} pixels, where the file states {stated[worst]:.3g}, so "
        "it was self-calibrated or is not understood"
    )


def read_pinholes(text: str, path: Path) -> list[Camera]:
    """The cameras in the `text` of a `Calibration.xml`, checked against the marks beside it."""
    (mappers, several), table = _mappers(text), marks_in(path.parent)
    try:
        cameras = {number: _pinhole(number, mapper) for number, mapper in mappers.items()}
        if any(existing(path.parent, "Correction field").glob("*")):
            raise InputError("it has a correction field beside it, which is not read")
        if table:
            stated = {number: numbers(mapper, "FitError", "RMS")[0] for number, mapper in mappers.items()}
            _check(path, table, cameras, stated, several)
    except InputError as error:
        raise InputError(f"{error}; give {table or f'camera1/{MARKS}'} as the calibration") from error
    if not table:
        doubt(f"{path}: cannot be checked without camera1/{MARKS} beside it; copy DaVis's whole folder Calibration")
    return list(cameras.values())


def stated_errors(table: Path) -> dict[int, float]:
    """The errors in pixels that DaVis states for its own fits to the marks in `table`, if it has a file of them."""
    for path in (own for folder in table.absolute().parents[:2] if (own := existing(folder, MODELS)).is_file()):
        try:
            mappers, several = _mappers(read_text(path))
            stated = {number: numbers(mapper, "FitError", "RMS")[0] for number, mapper in mappers.items()}
        except InputError as error:
            doubt(f"{table}: the fit cannot be compared with DaVis's, as {path.name} cannot be read: {error}")
            break
        if several:
            raise InputError(
                f"{table}: each view of the plate has coordinates of its own, so its marks fit no one camera; "
                "calibrate from the pictures of the plate"
            )
        return stated
    return {}


def check_fit(table: Path, number: int, error: float, stated: float) -> None:
    """Question a camera whose `error` over the marks in `table` is far above what DaVis `stated` for its own."""
    if error > _FIT_SLACK * stated + _ROUNDING:
        message = f"{table}: camera {number} misses its marks by {error:.3g} pixels, where DaVis states {stated:.3g}"
        if error > POOR:
            raise InputError(f"{message}, so they are not understood; calibrate from the pictures of the plate")
        doubt(f"{message}; check the Z of each plane")
