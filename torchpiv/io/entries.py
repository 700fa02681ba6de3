"""The entries that `experiment.toml` and `plate.toml` have in common."""

from pathlib import Path
from typing import Any

from torchpiv.core import Volume
from torchpiv.errors import InputError
from torchpiv.io.images.sources import Source, parse_slice
from torchpiv.io.paths import existing


def path_entry(name: str, value: object) -> str:
    """`value`, which must be text."""
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{name} must be a path in quotes, not {value!r}")
    return value


def switch_entry(name: str, table: dict[str, Any]) -> bool | None:
    """True or false, if `table` has the key `name`."""
    if not isinstance(value := table.get(name), bool | None):
        raise InputError(f"{name} must be true or false, without quotes, not {value!r}")
    return value


def _corner(name: str, value: object) -> list[float]:
    if not isinstance(value, list) or len(value) != 3 or any(type(x) not in (int, float) for x in value):
        raise InputError(f"[volume] {name} must be three numbers with decimal points, as [0, -1.5, 2], not {value!r}")
    return value


def source_of(folder: Path, view: dict[str, Any], frames: list[tuple[Path, int]]) -> Source:
    """A camera's `frames`, cropped and masked as its table `view` says."""
    crop = view.get("crop")
    if crop is not None and not (
        isinstance(crop, list) and len(crop) == 4 and all(type(n) is int and n >= 0 for n in crop) and min(crop[2:]) > 0
    ):
        raise InputError(f"crop must be [left, top, width, height] in whole pixels, not {crop!r}")
    mask = existing(folder, path_entry("mask", view["mask"])) if "mask" in view else None
    return Source(frames, tuple(crop) if crop else None, mask, bool(view.get("stacked")), switch_entry("turned", view))


def given_volume(box: dict[str, Any]) -> Volume | None:
    """The limits in `[volume]`, if it has them."""
    if not isinstance(box.get("unit", ""), str):
        raise InputError(f'[volume] unit must be text, such as "mm", not {box["unit"]!r}')
    if ("min" in box) != ("max" in box):
        raise InputError("[volume] has only one of min and max; give both, or neither to have the volume found")
    return Volume(_corner("min", box["min"]), _corner("max", box["max"])) if "min" in box else None


def patterns_of(view: dict[str, Any]) -> list[str]:
    """A camera's `images`, as a list."""
    patterns = view["images"] if isinstance(view["images"], list) and view["images"] else [view["images"]]
    return [path_entry("images", pattern) for pattern in patterns]


def pages_of(view: dict[str, Any]) -> slice:
    """A camera's `pages` of each file."""
    pages = view.get("pages", ":")
    return slice(pages, pages + 1 or None) if type(pages) is int else parse_slice(str(pages))
