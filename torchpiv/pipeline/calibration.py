"""The job that writes cameras and their residuals."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpiv.cameras import Camera
from torchpiv.core.events import ignore
from torchpiv.errors import InputError
from torchpiv.io import Experiment, load_experiment, write_camera
from torchpiv.io.atomic import atomic, is_among, refuse_existing, remove
from torchpiv.io.cameras.calibration import fit_targets
from torchpiv.io.results.particle_files import write_table
from torchpiv.pipeline.orientation import oriented
from torchpiv.pipeline.recording import Recording
from torchpiv.pipeline.settings import Settings

_Fitted = tuple[Camera, Tensor, Tensor, dict[str, Any]]  # the camera, its points, their residuals, and notes


def _from_targets(paths: list[Path], model: str | None) -> list[_Fitted]:
    fitted, unit = list[_Fitted](), ""
    for path in paths:
        found = fit_targets(path, model, None, unit)
        unit = found[0].unit
        for fit, points, _, left_out in found:
            notes = {"model": fit.model, "held_out": fit.held_out, "unit": unit, "lines_left_out": left_out}
            fitted.append((fit.camera, points, fit.residuals, notes))
    return fitted


def _files(out: Path, count: int) -> list[Path]:
    return [out / f"cam{k + 1}{end}" for k in range(count) for end in (".json", "_residuals.csv")]


def _earlier(out: Path) -> list[Path]:
    """The files that the `calibration.json` in `out` vouches for."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        listed = json.loads((out / "calibration.json").read_text(encoding="utf-8"))
        if all("error" in listed[f"cam{k + 1}"] for k in range(len(listed))):
            return _files(out, len(listed))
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
        (camera, found.positions, residuals, {"model": model, "shift": shift}) for camera, residuals, shift in views
    ]


def calibrate(
    files: Sequence[Path | str], out: Path | str, model: str | None = None, overwrite: bool = False
) -> dict[str, dict[str, Any]]:
    """Write `camN.json`, `camN_residuals.csv` and `calibration.json`, and return the last one's content.

    `files` are tables of target points, each of one or more cameras, or one `experiment.toml`, whose
    cameras are then corrected from its images.
    """
    paths, out = [Path(file) for file in files], Path(out)
    if any(path.suffix.lower() == ".toml" or path.is_dir() for path in paths):
        if len(paths) > 1 or model:
            raise InputError("give either one experiment, or tables of target points and optionally a model")
        experiment = load_experiment(paths[0])
        fitted, paths = _from_images(experiment), experiment.descriptions
    else:
        fitted = _from_targets(paths, model)
    written, earlier = _files(out, len(fitted)), _earlier(out)
    refuse_existing([out / "calibration.json", *written], overwrite, paths)
    summary = {}
    for k, (camera, points, residuals, notes) in enumerate(fitted, 1):
        write_camera(out / f"cam{k}.json", camera)
        write_table(
            out / f"cam{k}_residuals.csv",
            "X,Y,Z,x,y,dx,dy",
            torch.cat([points, camera(points) + residuals, residuals], 1),
        )
        error = float(residuals.square().sum() / max(len(points), 1)) ** 0.5
        summary[f"cam{k}"] = notes | {"points": len(points), "error": error}
    with atomic(out / "calibration.json") as partial:
        partial.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    remove(path for path in earlier if path not in written and not is_among(path, paths))
    return summary
