"""What an OpenPTV calibration needs from its project: pyPTV's `parameters_*.yaml`, or else `ptv.par`."""

import re
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from torchpiv.errors import InputError, doubt
from torchpiv.io.lines import Lines
from torchpiv.io.paths import natural_key
from torchpiv.io.text import read_text
from torchpiv.io.yaml_files import Document

_LEVELS = 3  # of folders above a calibration in which its project is sought


class OpenPTVOptics(NamedTuple):
    """The sensor in pixels, a pixel's size in mm, three refractive indices, and the wall's thickness in mm."""

    columns: float
    rows: float
    width: float
    height: float
    interlaced: float
    air: float
    wall: float
    fluid: float
    thickness: float


class OpenPTVSettings(NamedTuple):
    """The file at `path`: the names of its cameras' `.ori` files, relative to the project, and their optics."""

    path: Path
    calibrations: list[str]
    optics: OpenPTVOptics


def settings_files(folder: Path) -> list[Path]:
    """The parameter sets of the project in `folder`. YAML rules, and then the set that is in use."""
    found = sorted([*folder.glob("[pP]arameters*"), *folder.glob("ptv.par")], key=natural_key)
    documents = [path for path in found if re.fullmatch(r"parameters(_.*)?\.ya?ml", path.name.lower())]
    documents = [path for path in documents if path.is_file() and re.search(r"(?im)^\W*ptv\W*:", read_text(path))]
    pars = [path / "ptv.par" if path.is_dir() else path for path in found]
    pars = [path for path in pars if path.name == "ptv.par" and path.is_file()]
    return documents or [path for path in pars if path.parent.name.lower() == "parameters"] or pars


def read_par(path: Path) -> tuple[list[str], list[float]]:
    """The file names in a `.par` file and its numbers, each in their order."""
    lines, names, numbers = Lines(read_text(path)), [], []
    while lines.rest:
        line = lines.rest[0][1]
        try:
            numbers.append(float(lines.numbers("a setting", 1)))
        except InputError:
            names.append(line)
    return names, numbers


def read_settings(path: Path) -> OpenPTVSettings:
    """The settings in one of `settings_files`."""
    if path.suffix == ".par":
        names, numbers = read_par(path)
        count, names, values = numbers[0] if numbers else 0, names[1::2], numbers[1:]
        while values and values[0] in (0, 1):  # switches, whose number depends on the version
            values = values[1:]
        if len(values) < len(OpenPTVOptics._fields):
            raise InputError(f"{path}: should end with 9 numbers from the image's width on; it may be cut short")
    else:
        document = Document(path)
        names = document.texts("ptv.img_cal") or document.texts("cal_ori.img_ori")
        key = next((key for key in ("num_cams", "n_cam", "ptv.n_img") if document.get(key)), "num_cams")
        count = document.number(key, len(names))
        keys = "imx", "imy", "pix_x", "pix_y", "chfield", "mmp_n1", "mmp_n2", "mmp_n3", "mmp_d"
        values = [document.number(f"ptv.{key}", 0 if key == "chfield" else None) for key in keys]
    optics = OpenPTVOptics(*values[: len(OpenPTVOptics._fields)])
    if min(optics[:4]) <= 0 or optics.columns % 1 or optics.rows % 1:
        raise InputError(f"{path}: {list(optics[:4])} is no image size and pixel size; correct them")
    return OpenPTVSettings(path, [name.removesuffix(".ori") + ".ori" for name in names[: int(count)]], optics)


def settings_for(calibration: Path) -> OpenPTVSettings:
    """The settings of the project that an `.ori` file belongs to; of several sets, the first that names it."""
    folders = calibration.absolute().parents[:_LEVELS]
    sets, faults = [], []
    for path in next(filter(None, map(settings_files, folders)), []):
        try:
            sets.append(read_settings(path))
        except InputError as error:
            faults.append(error)
    if faults and not sets:
        raise faults[0]
    for fault in faults:
        doubt(f"a project file is not used: {fault}")
    if not sets:
        raise InputError(
            "is an OpenPTV calibration, which needs the image size and the window from parameters/ptv.par or "
            f"parameters_*.yaml in {folders[:2][-1]}; add that file"
        )

    def names_it(name: str) -> bool:
        parts = [part.lower() for part in PureWindowsPath(name).parts[-2:]]
        return parts == [part.lower() for part in calibration.absolute().parts[-len(parts) :]]

    first, *others = [entry for entry in sets if any(map(names_it, entry.calibrations))] or sets
    if rival := next((entry for entry in others if entry.optics != first.optics), None):
        doubt(
            f"{first.path} and {rival.path} differ in the sensor or the window, and the first is used; "
            "if that is wrong, move it out of the project"
        )
    return first
