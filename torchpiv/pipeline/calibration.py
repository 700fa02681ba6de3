"""The job that writes cameras and their residuals."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpiv.cameras import Camera
from torchpiv.core.events import ignore
from torchpiv.errors import InputError, collecting, doubt
from torchpiv.io import Experiment, load_experiment, write_camera
from torchpiv.io.atomic import atomic, is_among, refuse_existing, remove
from torchpiv.io.cameras.calibration import fit_targets
from torchpiv.io.results.particle_files import write_table
from torchpiv.io.toml_files import read_toml
from torchpiv.pipeline.orientation import oriented
from torchpiv.pipeline.recording import Recording
from torchpiv.pipeline.settings import Settings

_PAGE = "calibration.html"


class _Fitted(NamedTuple):
    """A `camera`, its `points` (N, 3), their `residuals` (N, 2), and for a plate's marks their `images` (N,)."""

    camera: Camera
    points: Tensor
    residuals: Tensor
    notes: dict[str, Any]
    images: Tensor | None = None


def _from_targets(paths: list[Path], model: str | None) -> list[_Fitted]:
    fitted, unit = list[_Fitted](), ""
    for path in paths:
        found = fit_targets(path, model, None, unit)
        unit = found[0].unit
        for fit, points, _, left_out in found:
            notes = {"model": fit.model, "held_out": fit.held_out, "unit": unit, "lines_left_out": left_out}
            fitted.append(_Fitted(fit.camera, points, fit.residuals, notes))
    return fitted


def _files(out: Path, count: int, plate: bool) -> list[Path]:
    ends = ".json", "_marks.csv" if plate else "_residuals.csv"
    return [out / f"cam{k + 1}{end}" for k in range(count) for end in ends] + [out / _PAGE] * plate


def _earlier(out: Path) -> list[Path]:
    """The files that the `calibration.json` in `out` vouches for."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        listed = json.loads((out / "calibration.json").read_text(encoding="utf-8"))
        if all("error" in listed[f"cam{k + 1}"] for k in range(len(listed))):
            return _files(out, len(listed), "page" in listed["cam1"])
    return []


def _from_images(experiment: Experiment) -> list[_Fitted]:
    settings = Settings().updated({"images": experiment.overrides.get("images", {})})
    found = Recording(oriented(experiment, settings, "cpu"), settings, "cpu", ignore).calibration
    assert found is not None
    if found.failure or found.lit is None:
        cause = found.failure or "too few peaks meet in all views to check the cameras by; use a denser recording"
        raise InputError(f"{experiment.path}: no cameras were written, because {cause}")
    model = "self-calibrated" if found.corrected else "unchanged"
    cameras: list[Any] = list(found.rig.cameras)
    views = zip(cameras, found.after.unbind(1), found.shifts.tolist(), strict=True)
    return [
        _Fitted(camera, found.positions, residuals, {"model": model, "shift": shift})
        for camera, residuals, shift in views
    ]


def _plate_file(path: Path) -> Path | None:
    """`path` if it describes a plate, or a folder's `plate.toml` if it has no experiment."""
    if path.is_dir():
        alone = (path / "plate.toml").is_file() and not (path / "experiment.toml").exists()
        return path / "plate.toml" if alone else None
    tables = {key.strip().lower() for key in read_toml(path)}
    return path if "plate" in tables or ("timing" not in tables and "plate" in path.stem.lower()) else None


def _from_plate(path: Path, model: str | None, out: Path, overwrite: bool) -> tuple[list[_Fitted], list[Path], str]:
    """The cameras, the files that they came from, and the page."""
    from torchpiv.io.plates import read_plate  # their imports would slow every start
    from torchpiv.report.plates import plate_page

    described, warnings = read_plate(path), list[str]()
    inputs = [path, *described.files]
    refuse_existing([out / "calibration.json", *_files(out, len(described.pictures), True)], overwrite, inputs)
    with collecting(warnings):
        cameras = described.calibrate(model)
    for warning in warnings:
        doubt(warning)
    fitted = []
    for own in cameras:
        notes = {"model": own.fit.model, "held_out": own.fit.held_out, "unit": described.unit, **own.notes}
        images = torch.cat([own.points.new_full((len(view.points),), view.image + 1) for view in own.views])
        notes |= {"warnings": warnings, "page": _PAGE}
        fitted.append(_Fitted(own.camera, own.points, own.fit.residuals, notes, images))
    return fitted, inputs, plate_page(str(path), cameras, described.pictures, described.unit, warnings)


def calibrate(
    files: Sequence[Path | str], out: Path | str, model: str | None = None, overwrite: bool = False
) -> dict[str, dict[str, Any]]:
    """Write `camN.json`, `camN_residuals.csv` and `calibration.json`, and return the last one's content.

    `files` are tables of target points, each of one or more cameras; or one `experiment.toml`, whose cameras are
    then corrected from its images; or one `plate.toml`, which gives `camN_marks.csv` in place of the residuals, and
    `calibration.html`.
    """
    paths, out, page = [Path(file) for file in files], Path(out), ""
    if not any(path.suffix.lower() == ".toml" or path.is_dir() for path in paths):
        fitted = _from_targets(paths, model)
    elif len(paths) == 1 and (plate := _plate_file(paths[0])):
        fitted, paths, page = _from_plate(plate, model, out, overwrite)
    elif len(paths) > 1 or model:
        raise InputError("give either one experiment, or one plate or tables of target points and optionally a model")
    else:
        experiment = load_experiment(paths[0])
        fitted, paths = _from_images(experiment), experiment.descriptions
    written, earlier = _files(out, len(fitted), bool(page)), _earlier(out)
    refuse_existing([out / "calibration.json", *written], overwrite, paths)
    summary = {}
    for k, (camera, points, residuals, notes, images) in enumerate(fitted, 1):
        write_camera(out / f"cam{k}.json", camera)
        table = torch.cat([points, camera(points) + residuals, residuals], 1)
        if images is None:
            write_table(out / f"cam{k}_residuals.csv", "X,Y,Z,x,y,dx,dy", table)
        else:
            write_table(out / f"cam{k}_marks.csv", "X,Y,Z,x,y,dx,dy,image", torch.cat([table, images[:, None]], 1))
        error = float(residuals.square().sum() / max(len(points), 1)) ** 0.5
        summary[f"cam{k}"] = notes | {"points": len(points), "error": error}
    if page:
        with atomic(out / _PAGE) as partial:
            partial.write_text(page, encoding="utf-8")
    with atomic(out / "calibration.json") as partial:
        partial.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    remove(path for path in earlier if path not in written and not is_among(path, paths))
    return summary
