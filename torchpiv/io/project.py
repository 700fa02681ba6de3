"""Writing an `experiment.toml` for a folder, from other programs' project files where it has them."""

import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.cameras import Camera
from torchpiv.errors import InputError, doubt
from torchpiv.io.atomic import atomic, refuse_existing
from torchpiv.io.calibration import read_camera
from torchpiv.io.discovery import find_calibrations, find_sequences
from torchpiv.io.images import find_images, read_image
from torchpiv.io.lines import Lines
from torchpiv.io.text import read_text


class _Project(NamedTuple):
    """What a project file says: the (low, high) `ranges` along x, y and z, and `dt`; None where it is silent."""

    source: str | None = None
    ranges: tuple[list[float] | None, ...] = (None, None, None)
    dt: float | None = None


def _openptv(path: Path) -> _Project:
    x0, near0, far0, x1, near1, far1 = Lines(read_text(path)).matrix("the volume", 6, 1)[:, 0].tolist()
    return _Project(path.name, (sorted([x0, x1]), None, [min(near0, near1), max(far0, far1)]))


def _openlpt(path: Path) -> _Project:
    lines = Lines(read_text(path))
    lines.numbers("the frame range", 2)
    rate = float(lines.numbers("the frame rate", 1))
    lines.numbers("the number of threads", 1)
    for _ in range(2 * int(lines.numbers("the number of cameras", 1))):
        lines.text("a camera's files")
    return _Project(
        path.name, tuple(lines.numbers("the volume", 6).view(3, 2).tolist()), 1 / rate if rate > 0 else None
    )


def _myptv(path: Path) -> _Project:
    for line in re.findall(r"(?m)^\s*ROI\s*:([^#\n]*)", read_text(path)):
        values = [float(number) for number in re.findall(r"-?\d+\.?\d*(?:[eE][-+]?\d+)?", line)]
        if len(values) == 6:  # the segmentation's ROI has four
            return _Project(path.name, (values[:2], values[2:4], values[4:]))
    raise InputError("no volume")


def _read_project(folder: Path) -> _Project:
    for pattern, read in (
        ("parameters/criteria.par", _openptv),
        ("*onfig*.txt", _openlpt),
        ("*.y*ml", _myptv),
    ):
        for path in sorted(folder.glob(pattern)):
            with suppress(InputError):
                return read(path)
    return _Project()


def _common_view(cameras: list[Camera], sizes: Tensor, start: Tensor) -> list[list[float]]:
    """Along each axis, how far all cameras see from the point that is nearest the middle of all images."""

    def project(points: Tensor) -> Tensor:
        return torch.stack([camera(points) for camera in cameras], -2) / sizes - 0.5

    centre = start
    for _ in range(10):
        jacobian = torch.autograd.functional.jacobian(project, centre).flatten(0, 1)
        centre = centre - torch.linalg.pinv(jacobian, rtol=1e-3) @ project(centre).flatten()
    steps = torch.linspace(-0.7, 0.7, 281, dtype=torch.float64) / jacobian.norm(dim=1).mean()
    seen = (project(centre + steps[:, None, None] * torch.eye(3)).abs() <= 0.5).all(3).all(2)
    return [
        [float(f"{centre[a] + end:.3g}") for end in steps[seen[:, a] if seen[:, a].sum() > 1 else ...][[0, -1]]]
        for a in range(3)
    ]


def init_experiment(folder: Path | str, out: Path | str | None = None, overwrite: bool = False) -> Path:
    """Write an experiment file for `folder`, by default into it. What had to be guessed is marked CHECK."""
    folder = Path(folder)
    out = Path(out or folder / "experiment.toml")
    if not folder.is_dir():
        raise InputError(f"{folder}: is not a folder; give the one that holds the images and calibrations")
    refuse_existing([out], overwrite)
    calibrations = find_calibrations(folder)
    patterns = find_sequences(folder, len(calibrations) if len(calibrations) > 1 else None)
    if len(calibrations) == 1:  # one table of all cameras' target points
        file = calibrations[0][0]
        calibrations = [(file, read_camera(folder / file, view)) for view in range(len(patterns))]
    project, ranges = _read_project(folder), [[-1.0, 1.0]] * 3
    complete = len(patterns) == len(calibrations) > 1
    if complete:
        sizes = torch.tensor([read_image(find_images(folder, pattern)[0]).shape[::-1] for pattern in patterns])
        start = torch.tensor([sum(known) / 2 if known else 0.0 for known in project.ranges], dtype=torch.float64)
        ranges = _common_view([camera for _, camera in calibrations], sizes, start)
    low, high = zip(*(known or guess for known, guess in zip(project.ranges, ranges, strict=True)), strict=True)
    guessed = ", ".join(axis for axis, known in zip("xyz", project.ranges, strict=True) if not known)

    checks = []

    def check(what: str, remark: str) -> str:
        checks.append(what)
        return f"  # CHECK: {remark}"

    origin = "what all cameras see; narrow it to the lit region" if complete else "placeholders"
    text = "[volume]" + (
        check("the volume", f"the limits of {guessed} are {origin}") if guessed else f"  # from {project.source}"
    )
    text += f'\nmin = {list(low)}\nmax = {list(high)}\nunit = "mm"' + (
        "" if project.source else check("its unit", "that of the calibrations")
    )
    text += (
        f"\n\n[timing]\ndt = {project.dt or 1.0}"
        + (f"  # from {project.source}" if project.dt else check("dt", "seconds between the two frames of a pair"))
        + "\n"
    )
    prefix = Path(os.path.relpath(folder.resolve(), out.parent.resolve()))
    for k in range(max(len(patterns), len(calibrations), 2)):
        text += "\n[[camera]]\n"
        for key, known, blank in (
            ("images", patterns, f"cam{k + 1}/*.tif"),
            ("calibration", [c[0] for c in calibrations], f"cam{k + 1}.txt"),
        ):
            value = json.dumps((prefix / (known[k] if k < len(known) else blank)).as_posix(), ensure_ascii=False)
            text += (
                f"{key} = {value}" + ("" if k < len(known) else check(f"each camera's {key}", "none was found")) + "\n"
            )
    with atomic(out) as partial:
        partial.write_text(text, encoding="utf-8")
    if checks:
        doubt(f"{out}: check {', '.join(dict.fromkeys(checks))}; the lines are marked CHECK")
    return out
