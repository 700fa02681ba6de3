"""Other programs' calibration files. Each reader takes the file's lines and its path."""

import re
from pathlib import Path

import torch
from torch import Tensor

from torchpiv.cameras import (
    Camera,
    MatrixCamera,
    OpenPTVCamera,
    PinholeCamera,
    PolynomialCamera,
    RefractedCamera,
    TsaiCamera,
)
from torchpiv.errors import InputError
from torchpiv.io.cameras.openptv_settings import settings_for
from torchpiv.io.lines import Lines
from torchpiv.io.text import read_text

_MYPTV_TERMS = "1 x y z xx yy zz xy yz zx xyz xyy xzz xxy yzz xxz yyz xxx yyy"
_PROPTV_TERMS = "1 x y z xx yy xy xz yz xxx yyy xxy xyy xyz xxz yyz zz xzz yzz"


def _exponents(terms: str) -> Tensor:
    return torch.tensor([[term.count(axis) for axis in "xyz"] for term in terms.split()], device="cpu")


def matrix(lines: Lines, path: Path) -> Camera:
    """Three rows of four numbers."""
    return MatrixCamera(lines.matrix("the 3 x 4 camera matrix", 3, 4))


def openlpt_pinhole(lines: Lines, path: Path) -> Camera:
    """OpenLPT's PINHOLE, and PINPLATE, which adds refracting plates."""
    model = lines.text("the model").upper()
    lines.text("the calibration error")
    lines.text("the pose error")
    rows, columns = lines.numbers("the image size", 2).long().tolist()
    intrinsics = lines.matrix("the camera matrix", 3, 3)
    distortion = lines.numbers("the distortion coefficients")
    lines.numbers("the rotation vector", 3)
    rotation = lines.matrix("the rotation matrix", 3, 3)
    lines.matrix("the inverse rotation matrix", 3, 3)
    camera = PinholeCamera(intrinsics, rotation, lines.numbers("the translation", 3), distortion, (rows, columns))
    if model == "PINHOLE":
        return camera
    centre = lines.numbers("the inverse translation", 3)
    surface, normal = lines.numbers("the plate's reference point", 3), lines.numbers("the plate's normal", 3)
    indices, thicknesses = lines.numbers("the refractive indices"), lines.numbers("the plates' widths")
    return RefractedCamera(camera, centre, surface, normal, thicknesses, indices)


def openlpt_polynomial(lines: Lines, path: Path) -> Camera:
    """OpenLPT's POLYNOMIAL."""
    lines.text("the model")
    lines.text("the calibration error")
    rows, columns = lines.numbers("the image size", 2).long().tolist()
    lines.text("the reference plane")
    count = int(lines.numbers("the number of coefficients", 1))
    if count < 1:
        raise InputError(f"the number of coefficients must be at least 1, not {count}")
    u, v = lines.matrix("the column's terms", count, 4), lines.matrix("the row's terms", count, 4)
    return PolynomialCamera(torch.cat([u, v])[:, 1:], torch.block_diag(u[:, 0], v[:, 0]), shape=(rows, columns))


def openlpt_rig(lines: Lines) -> list[Camera]:
    """Old OpenLPT's one file for all cameras: their number, then 33 lines for each."""
    count, cameras = int(lines.numbers("the number of cameras", 1)), list[Camera]()
    if len(lines.rest) != 33 * count:
        raise InputError(
            f"looks like old OpenLPT's file of {count} cameras, but has {len(lines.rest)} values after that number, "
            f"not {33 * count}; it may be cut short"
        )
    for k in range(1, count + 1):
        values = lines.matrix(f"camera {k}", 33, 1)[:, 0]
        up, right, columns, rows, width, height, focal, radial, squeeze = values[:9].tolist()
        rotation = values[9:18].view(3, 3)
        if min(columns, rows, width, height, abs(focal), abs(squeeze)) <= 0 or abs(abs(rotation.det()) - 1) > 0.1:
            raise InputError(f"camera {k} has a size of zero, or its R is no rotation; check the order of its lines")
        intrinsics = [
            [focal / (width * squeeze), 0, columns / 2 + right],
            [0, -focal / height, rows / 2 - up],
            [0, 0, 1],
        ]
        distortion = values.new_zeros(8)
        distortion[5] = radial * focal * focal  # it divides by 1 + kr r^2, with r on the sensor: OpenCV's k4
        shape = int(rows), int(columns)
        cameras.append(PinholeCamera(values.new_tensor(intrinsics), rotation, values[18:21], distortion, shape))
    return cameras


def myptv_tsai(lines: Lines, path: Path) -> Camera:
    """MyPTV's Tsai model."""
    lines.text("the model")
    lines.text("the camera's name")
    size = lines.numbers("the image size", 2)
    centre, angles = lines.numbers("the centre", 3), lines.numbers("the angles", 3)
    focal, offset = lines.numbers("the focal length", 1)[0], lines.numbers("the principal point", 2)
    correction = lines.matrix("the correction", 2, 5)
    return TsaiCamera(centre, angles, focal, size / 2 + offset, correction, (int(size[1]), int(size[0])))


def myptv_soloff(lines: Lines, path: Path) -> Camera:
    """MyPTV's extended Soloff model."""
    lines.rest = [(number, line[1:].strip()) for number, line in lines.rest if re.match(r"A\s", line)]
    count = len(lines.rest) // 2
    rows = lines.matrix("the A terms", len(lines.rest), 3).tolist() if count else []
    values = {(int(term), int(axis)): value for term, axis, value in rows}
    if count not in (17, 19) or set(values) != {(term, axis) for term in range(count) for axis in (0, 1)}:
        raise InputError(f"needs the rows `A i j` of 17 or 19 terms for both coordinates, but has {len(rows)} rows")
    coefficients = [[values[term, axis] for term in range(count)] for axis in (0, 1)]
    return PolynomialCamera(
        _exponents(_MYPTV_TERMS)[:count], torch.tensor(coefficients, dtype=torch.float64, device="cpu")
    )


def proptv_soloff(lines: Lines, path: Path) -> Camera:
    """proPTV's two files of 19 numbers, whose names end in x and y; either may be given."""
    if path.stem[-1:] not in ("x", "y"):
        raise InputError("looks like proPTV's Soloff terms, but its name does not end in x or y as theirs do")
    texts = [read_text(path.with_stem(path.stem[:-1] + axis)) for axis in "xy"]
    rows = [Lines(text).matrix("the Soloff terms", 19, 1)[:, 0] for text in texts]
    return PolynomialCamera(_exponents(_PROPTV_TERMS), torch.stack(rows))


def openptv(lines: Lines, path: Path) -> Camera:
    """OpenPTV's `.ori`, with its `.addpar` and the project's settings."""
    centre, angles = lines.numbers("the centre", 3), lines.numbers("the angles", 3)
    lines.matrix("the rotation matrix", 3, 3)  # rounded; the angles are what OpenPTV uses
    interior = torch.cat([lines.numbers("the principal point", 2), lines.numbers("the camera constant", 1)])
    glass = lines.numbers("the glass vector", 3)
    added = path.with_suffix(".addpar")
    none = "0 0 0 0 0 1 0"
    distortion = Lines(read_text(added).replace("\n", " ") if added.exists() else none).numbers(
        f"the terms of {added.name}", 7
    )
    found, _, optics = settings_for(path)
    if optics.interlaced:
        raise InputError(f"{found} asks for interlaced fields, which are not supported; calibrate full frames")
    pitch, shape = glass.new_tensor([optics.width, optics.height]), (int(optics.rows), int(optics.columns))
    scale, shear = distortion[5:].clone()
    if abs(shear.sin()) >= abs(scale):
        raise InputError(f"{added.name} ends with {float(scale):g} and {float(shear):g}; they should be near 1 and 0")
    # OpenPTV scales x alone, and before the shear. The camera scales both axes after it, which this makes up for.
    distortion[6] = (shear.sin() / scale).asin()
    pitch[1] *= scale * distortion[6].cos() / shear.cos()
    camera = OpenPTVCamera(centre, angles, interior, distortion, pitch, shape, pitch.new_full((2,), -0.5))
    if optics.air == optics.wall == optics.fluid:
        return camera
    indices = glass.new_tensor([optics.fluid, optics.wall, optics.air])
    return RefractedCamera(camera, centre, glass, glass, glass.new_tensor([optics.thickness]), indices)
