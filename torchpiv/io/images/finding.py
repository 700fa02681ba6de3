"""The files that a camera's `images` name."""

import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from torchpiv.errors import InputError
from torchpiv.io.images.files import is_image
from torchpiv.io.images.names import Order, order
from torchpiv.io.paths import existing, matching, natural_key, spellings

_LOOKS = 3  # files that show whether those named like them are images; the others may be damaged


def _is_text(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return bool(start := file.read(256)) and b"\0" not in start
    return False


def _images(files: list[Path]) -> list[Path]:
    """`files` without what programs leave beside their images. Formats that are not known get their try."""
    families = defaultdict(list)
    for file in files:
        families[re.sub(r"[-+]*\d+", "#", file.name.lower())].append(file)
    kept = [family for family in families.values() if any(map(is_image, family[:_LOOKS]))]
    kept = kept or [family for family in families.values() if not _is_text(family[0])]
    return [file for family in kept for file in family]


def find_images(folder: Path, pattern: str) -> list[Path]:
    """The images that `pattern` names, relative to `folder`: a file, a folder's files, or a glob's."""
    literal = existing(folder, pattern)
    with suppress(OSError):  # a name that is too long
        if literal.is_file():
            return [literal]
        if literal.is_dir() and (recording := existing(literal.parent, literal.name + ".set")).is_file():
            return [recording]
        found = matching(literal, "*") if literal.is_dir() else matching(folder, pattern)
        if files := [path for path in found if not path.is_dir()]:
            if images := _images(files):
                return sorted(images, key=natural_key)
            raise InputError(f"{pattern!r} matches {files[0]}, but no image")
    raise InputError(f"no file matches {pattern!r} in {folder}; paths are relative to the experiment file")


def as_listed(files: list[Path], numbering: str = "auto") -> Order:
    """Files in the order given. Their numbers count only if they agree with it."""
    with suppress(InputError):
        if (found := order(files, "unsigned" if numbering == "auto" else numbering)).files == files:
            return found._replace(doubts=())
        if numbering == "auto" and (found := order(files, "signed")).files == files:
            return found._replace(doubts=())
    return Order(files)


def _in_turns(patterns: list[str], orders: list[Order], numbering: str) -> Order:
    """One file from each pattern in turn, those of one number together."""
    if len({len(own.files) for own in orders}) > 1:
        counts = {len(own.files): pattern for pattern, own in zip(patterns, orders, strict=True)}
        listed = ", ".join(f"{pattern!r} has {count}" for count, pattern in counts.items())
        raise InputError(f"the patterns in a list of images take turns, so they need equally many files ({listed})")
    if set.intersection(*(set(() if own.parts else own.values) for own in orders)):
        rows = [(v, k, file) for k, own in enumerate(orders) for v, file in zip(own.values, own.files, strict=True)]
        values, parts, files = zip(*sorted(rows), strict=True)
        found = Order(list(files), values, parts)
    else:
        found = as_listed(
            [file for turn in zip(*(own.files for own in orders), strict=True) for file in turn], numbering
        )
    strays = [file for own in orders for file in own.strays]
    return found._replace(strays=strays, doubts=[doubt for own in orders for doubt in own.doubts])


def _position(files: list[Path], key: str, name: str) -> int:
    for spelling in spellings(name):
        wanted, depth = natural_key(Path(spelling)), len(Path(spelling).parts)
        for index, file in enumerate(files):
            if natural_key(Path(*file.parts[-depth:])) == wanted:
                return index
    raise InputError(f"{key} = {name!r} is not among the images, which run from {files[0]} to {files[-1]}")


def list_files(
    folder: Path, patterns: list[str], first: str | None = None, last: str | None = None, numbering: str = "auto"
) -> Order:
    """One camera's files in time order: one from each of `patterns` in turn, from `first` to `last`.

    Those two are names of files, and both are included.
    """
    orders = [order(find_images(folder, pattern), numbering) for pattern in patterns]
    found = orders[0] if len(orders) == 1 else _in_turns(patterns, orders, numbering)
    files = found.files
    kept = slice(_position(files, "first", first) if first else 0, _position(files, "last", last) + 1 if last else None)
    if not files[kept]:
        raise InputError(f"first = {first!r} comes after last = {last!r}; swap them")
    return found._replace(files=files[kept], values=found.values[kept], parts=found.parts[kept])
