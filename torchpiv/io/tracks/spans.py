"""Text files of any length, cut into spans of a few megabytes."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torchpiv.errors import InputError
from torchpiv.io.text import MAX_BYTES, decoded, read_text

SPAN_BYTES = 2_000_000
_HEAD_BYTES = 32_000  # in which a header and the first rows are sought


class Span(NamedTuple):
    """The bytes from `start` to before `stop` of the file at `path`. They begin at the start of `line`, from 1."""

    path: Path
    start: int
    stop: int
    line: int

    def text(self) -> str:
        """With plain line ends."""
        with self.path.open("rb") as file:
            file.seek(self.start)
            return decoded(self.path, file.read(self.stop - self.start))


def _is_wide(path: Path) -> bool:
    """Whether a file may be in UTF-16 or UTF-32, which cannot be cut at a byte that looks like the end of a line."""
    with path.open("rb") as file:
        start = file.read(4)
    return b"\0" in start or start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))


def head(path: Path) -> str:
    """The first lines of a file."""
    if _is_wide(path):
        text = read_text(path)
        return text[: text.find("\n", _HEAD_BYTES) + 1 or None]
    with path.open("rb") as file:
        data = file.read(_HEAD_BYTES) + file.readline(SPAN_BYTES)
        text = decoded(path, data)
        return text[: text.rfind("\n") + 1] if file.read(1) else text


def spans(path: Path, before: bytes = b"") -> Iterator[Span]:
    """A file, cut between lines, and only at those that start with the pattern `before`."""
    cut, whole = re.compile(rb"\n(?=%b)" % before), _is_wide(path)
    start, line, pending = 0, 1, bytearray()
    with path.open("rb") as file:
        while block := file.read(SPAN_BYTES) + file.readline(SPAN_BYTES):
            searched = max(len(pending), SPAN_BYTES) - 1
            pending += block
            if not whole and (found := cut.search(pending, searched)):
                stop = found.end()
                yield Span(path, start, start + stop, line)
                start, line, pending = start + stop, line + pending.count(b"\n", 0, stop), pending[stop:]
            if len(pending) > MAX_BYTES:
                raise InputError(f"{path}: has over {MAX_BYTES:,} bytes that can only be read at once; split it")
    if pending:
        yield Span(path, start, start + len(pending), line)
