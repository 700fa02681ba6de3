"""Writing files so that they are either whole or absent, and never over an input."""

import errno
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchpiv.errors import InputError, doubt

_FULL = (errno.ENOSPC, errno.EDQUOT)
_NO_SYNC = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP)
_PATIENCE = (0.02, 0.1, 0.4)  # seconds; a virus scanner lets go by then, and a viewer does not


class WriteError(InputError):
    """The place for the results cannot take them."""


class HeldError(WriteError):
    """One file cannot be replaced, as on Windows while another program has it open."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the block's failure to write into a `WriteError` that names `path`."""
    try:
        yield
    except OSError as error:
        remedy = "free space or choose another folder" if error.errno in _FULL else "choose another folder"
        raise WriteError(f"{path}: cannot be written ({error.strerror or error}); {remedy}") from error


def move(source: Path, target: Path) -> None:
    """Give a file a new name, in place of any that has it."""
    for pause in (*_PATIENCE, None):
        try:
            os.replace(source, target)
            return
        except PermissionError as error:
            if not target.is_file():
                raise
            if pause is None:
                raise HeldError(f"{target}: cannot be replaced; close the program that has it open") from error
            time.sleep(pause)


def remove(paths: Iterable[Path]) -> None:
    """Delete files that are out of date, and warn of any that stays."""
    for path in paths:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            doubt(f"{path}: is out of date, but cannot be deleted ({error.strerror}); close it, and delete it")


@contextmanager
def atomic(path: Path | str) -> Iterator[Path]:
    """A temporary path that replaces `path` if the block succeeds."""
    path = Path(path)
    partial = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            with partial.open("r+b") as file:
                try:
                    os.fsync(file.fileno())  # or a power cut could leave the new name on an empty file
                except OSError as error:
                    if error.errno not in _NO_SYNC:
                        raise
            move(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


def is_among(path: Path, others: Iterable[Path]) -> bool:
    """Whether `path` is one of the files `others`, under any name."""
    for other in others:
        with suppress(OSError):
            if path.samefile(other):
                return True
    return False


def refuse_existing(paths: Iterable[Path], overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Stop before any of `paths` is replaced, unless that was asked for and it is none of the `inputs`."""
    taken, inputs = [path for path in paths if os.path.exists(path)], list(inputs)
    if needed := next((path for path in taken if is_among(path, inputs)), None):
        raise InputError(f"{needed}: is an input, and would be replaced by a result; choose another --out")
    if taken and not overwrite:
        raise InputError(f"{taken[0]}: already exists; choose another --out, or replace it with --overwrite")
