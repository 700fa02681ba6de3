"""Paths as people and other programs write them."""

import os
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath


def existing(folder: Path, name: str) -> Path:
    """The file `name`, in another case if need be: Windows does not tell them apart."""
    path = folder
    for part in Path(name).parts:
        if not (path / part).exists() and path.is_dir():
            part = next((entry.name for entry in path.iterdir() if entry.name.lower() == part.lower()), part)
        path = path / part
    return path


def places(folder: Path, name: str) -> Iterator[Path]:
    """Where a path that a project in `folder` names may be, likeliest first.

    Projects are moved, and name folders of other computers, so ever shorter ends of the path follow it.
    """
    name = name.strip().strip("\"'").replace("\\", "/")
    parts = PureWindowsPath(name).parts
    for end in (name, *("/".join(parts[k:]) for k in range(1, len(parts)))):
        try:
            place = existing(folder, end)
        except (OSError, ValueError):  # too long, or not a name at all
            continue
        yield place


def locate(folder: Path, name: str) -> Path | None:
    """The first of `places` that is a file."""
    return next((path for path in places(folder, name) if os.path.isfile(path)), None)
