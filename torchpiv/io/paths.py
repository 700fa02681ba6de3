"""Paths as people and other programs write them."""

from pathlib import Path, PureWindowsPath


def existing(folder: Path, name: str) -> Path:
    """The file `name`, in another case if need be: Windows does not tell them apart."""
    path = folder
    for part in Path(name).parts:
        if not (path / part).exists() and path.is_dir():
            part = next((entry.name for entry in path.iterdir() if entry.name.lower() == part.lower()), part)
        path = path / part
    return path


def places(folder: Path, name: str) -> list[Path]:
    """Where a path that a project in `folder` names may be, likeliest first.

    Projects are moved, and name folders of other computers, so ever shorter ends of the path follow it.
    """
    name = name.strip().strip("\"'").replace("\\", "/")
    parts = PureWindowsPath(name).parts
    found = []
    for end in (name, *("/".join(parts[k:]) for k in range(1, len(parts)))):
        try:
            found.append(existing(folder, end))
        except (OSError, ValueError):  # too long, or not a name at all
            continue
    return found


def locate(folder: Path, name: str) -> Path | None:
    """The first of `places` that is a file."""
    return next((path for path in places(folder, name) if path.is_file()), None)
