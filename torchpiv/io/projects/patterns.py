"""Describing a list of image files in the keys of an experiment file."""

import glob
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from torchpiv.errors import InputError
from torchpiv.io.images.finding import list_files
from torchpiv.io.projects.naming import template


def _globs(names: list[str]) -> Iterator[str]:
    """Globs for names that differ only in their numbers, ever stricter."""
    if len({template(Path(name)) for name in names}) > 1:
        return
    signed = len({re.sub(r"\d", "", name.lower()) for name in names}) > 1
    columns = list(zip(*(re.split(r"([-+]*\d+)" if signed else r"(\d+)", name) for name in names), strict=False))
    fixed = [glob.escape(column[0]) if len({part.lower() for part in column}) == 1 else None for column in columns]
    loose = "".join("*" if part is None else part for part in fixed)
    yield loose + "[0-9]" * loose.endswith("*")
    yield "".join("[0-9]*" if part is None else part for part in fixed)
    yield "".join("[0-9]" * len(c[0]) if part is None else part for part, c in zip(fixed, columns, strict=True))


def describe(folder: Path, names: list[str]) -> dict[str, str | list[str]]:
    """`images`, with `first` and `last` if need be, that give exactly the files `names` of `folder` in their order."""
    wanted = [folder / name for name in names]
    options = [[pattern] for pattern in _globs(names)]
    if len(names) > 1:
        options += [list(pair) for pair in zip(_globs(names[::2]), _globs(names[1::2]), strict=False)]
    for ends in ({}, {"first": names[0], "last": names[-1]}):
        for patterns in options:
            with suppress(InputError):
                found = list_files(folder, patterns, ends.get("first"), ends.get("last"))
                if found.files == wanted and not found.strays:
                    return {"images": patterns if len(patterns) > 1 else patterns[0], **ends}
    return {"images": names}
