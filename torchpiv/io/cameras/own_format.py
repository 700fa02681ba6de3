"""The package's own camera file: JSON that holds any built-in model."""

import inspect
import json
from pathlib import Path
from typing import Any, TypeGuard

import torch

from torchpiv import cameras
from torchpiv.cameras import Camera
from torchpiv.errors import InputError, require_count
from torchpiv.io.atomic import atomic
from torchpiv.io.images.film import check_size

FORMAT_VERSION = 1
_MODELS: dict[str, Any] = {
    "matrix": cameras.MatrixCamera,
    "pinhole": cameras.PinholeCamera,
    "tsai": cameras.TsaiCamera,
    "openptv": cameras.OpenPTVCamera,
    "polynomial": cameras.PolynomialCamera,
    "corrected": cameras.CorrectedCamera,
    "refracted": cameras.RefractedCamera,
}


def is_built_in(camera: torch.nn.Module) -> TypeGuard[Camera]:
    """Whether the file can hold `camera` and all its parts."""
    return all(type(part) in _MODELS.values() for part in camera.modules())


def _encode(value: Any) -> Any:
    if not isinstance(value, Camera):
        return value.tolist() if isinstance(value, torch.Tensor) else value
    name = next((name for name, model in _MODELS.items() if type(value) is model), None)
    if name is None:
        raise InputError(f"a {type(value).__name__} is not a built-in camera; save its `state_dict` instead")
    return {"model": name} | {key: _encode(getattr(value, key)) for key in inspect.signature(_MODELS[name]).parameters}


def _decode(entry: dict[str, Any]) -> Camera:
    arguments: dict[str, Any] = {
        key: _decode(value) if isinstance(value, dict) else value for key, value in entry.items()
    }
    if arguments.get("shape") is not None:
        rows, columns = arguments["shape"] = tuple(arguments["shape"])
        require_count(rows=rows, columns=columns)
        check_size(Path("its images"), rows, columns)
    return _MODELS[arguments.pop("model")](**arguments)


def write_camera(path: Path | str, camera: Camera) -> None:
    """Write a camera so that `read_camera`, or `calibration` in an experiment, gives it back exactly."""
    text = json.dumps({"format": "torchpiv camera", "format_version": FORMAT_VERSION, "camera": _encode(camera)})
    with atomic(path) as partial:
        partial.write_text(text + "\n", encoding="utf-8")


def parse_camera(text: str) -> Camera:
    """The camera in the text of such a file."""
    try:
        document = json.loads(text)
        if document["format_version"] > FORMAT_VERSION:
            raise InputError(f"has format {document['format_version']}, which needs a newer torchpiv")
        return _decode(document["camera"])
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"is not a camera file of torchpiv, or is damaged ({error!r})") from error
