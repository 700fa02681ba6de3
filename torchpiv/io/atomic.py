"""Writing files so that they are either whole or absent."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchpiv.errors import InputError


class WriteError(InputError):
    """The place for the results cannot take them."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the block's failure to write into a `WriteError` that names `path`."""
    try:
        yield
    except OSError as error:
        raise WriteError(
            f"{path}: cannot be written ({error.strerror or error}); free space or choose another folder"
        ) from error


@contextmanager
def atomic(path: Path | str) -> Iterator[Path]:
    """A temporary path that replaces `path` if the block succeeds."""
    path = Path(path)
    partial = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            with partial.open("r+b") as file:  # or a power cut could leave the new name on an empty file
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def refuse_existing(paths: Iterable[Path], overwrite: bool) -> None:
    """Stop before any of `paths` is replaced, unless that was asked for."""
    taken = next((path for path in paths if path.exists()), None)
    if taken and not overwrite:
        raise InputError(f"{taken}: already exists; choose another --out, or replace it with --overwrite")
