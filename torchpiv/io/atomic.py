"""Writing files so that they are either whole or absent."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchpiv.errors import InputError


class WriteError(InputError):
    """The place for the results cannot take them."""


@contextmanager
def atomic(path: Path | str) -> Iterator[Path]:
    """A temporary path that replaces `path` if the block succeeds."""
    path = Path(path)
    partial = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except OSError as error:
        raise WriteError(
            f"{path}: cannot be written ({error.strerror or error}); free space or choose another folder"
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def refuse_existing(paths: Iterable[Path], overwrite: bool) -> None:
    """Stop before any of `paths` is replaced, unless that was asked for."""
    taken = next((path for path in paths if path.exists()), None)
    if taken and not overwrite:
        raise InputError(f"{taken}: already exists; choose another --out, or replace it with --overwrite")
