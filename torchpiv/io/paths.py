"""Paths as people and other programs write them. A name is always tried as it stands first."""

import fnmatch
import glob
import os
import re
import unicodedata
from collections.abc import Callable, Iterator
from pathlib import Path, PureWindowsPath

from torchpiv.io.text import plain


def natural_key(path: Path) -> list[int | str]:
    """A sort key under which frame 9 comes before frame 10."""
    return [int(part) if i % 2 else part.casefold() for i, part in enumerate(re.split(r"(\d{1,255})", str(path)))]


def spellings(name: str) -> list[str]:
    """`name`, then without the spaces around it, then with backslashes as separators."""
    return list(dict.fromkeys((name, name.strip(), name.strip().replace("\\", "/"))))


def _folded(name: str) -> str:
    """A name without what Windows, macOS or a word processor would not tell apart."""
    return plain(unicodedata.normalize("NFC", name)).casefold()


def _entries(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except (OSError, ValueError):
        return []


def _child(folder: Path, part: str) -> Path:
    if os.path.exists(folder / part):
        return folder / part
    wanted = _folded(part)
    return folder / next((name for name in _entries(folder) if _folded(name) == wanted), part)


def _split(folder: Path, name: str) -> tuple[Path, tuple[str, ...]]:
    """Where a path starts, which may be a drive or a share, and its parts from there."""
    path = Path(name)
    return (folder / path.anchor, path.parts[1:]) if path.anchor else (folder, path.parts)


def existing(folder: Path, name: str) -> Path:
    """The file `name`, in another spelling or case if need be."""
    for spelling in spellings(name):
        path, parts = _split(folder, spelling)
        for part in parts:
            path = _child(path, part)
        if os.path.exists(path):
            break
    return path


def _lower_suffix(name: str) -> str:
    return re.sub(r"\.[A-Za-z]+$", lambda suffix: suffix[0].lower(), name)


def _matching_children(folder: Path, part: str) -> list[Path]:
    if part == "**":
        return [folder, *(folder / name for name in glob.glob("**/", root_dir=folder, recursive=True))]
    if os.path.exists(child := _child(folder, part)):
        return [child]
    names = [name for name in _entries(folder) if part.startswith(".") or not name.startswith(".")]
    folds: tuple[Callable[[str], str], ...] = (_lower_suffix, _folded)
    for pattern in (part.replace("[", "[[]"), part):  # brackets are more often part of a name than a pattern
        for fold in folds:
            fits = re.compile(fnmatch.translate(fold(pattern))).match
            if found := [folder / name for name in names if fits(fold(name))]:
                return found
    return []


def matching(folder: Path, pattern: str) -> list[Path]:
    """What `pattern` matches, relative to `folder`. Each of its parts is a glob only if nothing has that name."""
    for spelling in spellings(pattern):
        start, parts = _split(folder, spelling)
        found = [start]
        for part in (*parts, "*") if parts[-1:] == ("**",) else parts:
            found = [child for path in found for child in _matching_children(path, part)]
        if found:
            break
    return sorted(set(found), key=lambda path: (natural_key(path), path))


def relative_to(path: Path, folder: Path) -> str:
    """`path` as a file in `folder` would name it. From another drive there is no relative way."""
    parent = path.parent.resolve()
    try:
        return Path(os.path.relpath(parent, folder), path.name).as_posix()
    except ValueError:
        return (parent / path.name).as_posix()


def places(folder: Path, name: str) -> Iterator[Path]:
    """Where a path that a project in `folder` names may be, likeliest first.

    Projects are moved, and name folders of other computers, so ever shorter ends of the path follow it.
    """
    bare = name.strip().strip("\"'")
    parts = PureWindowsPath(bare).parts
    for end in dict.fromkeys((name, bare, *("/".join(parts[k:]) for k in range(1, len(parts))))):
        yield existing(folder, end)


def locate(folder: Path, name: str) -> Path | None:
    """The first of `places` that is a file."""
    return next((path for path in places(folder, name) if os.path.isfile(path)), None)
