"""Text files as people and their programs save them."""

import codecs
import locale
from pathlib import Path

from torchpiv.errors import InputError

MAX_BYTES = 1_000_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None, "\x1a": None})


def read_bytes(path: Path) -> bytes:
    """The file's content, or an error that names it."""
    try:
        if (size := path.stat().st_size) > MAX_BYTES:
            raise InputError(f"{path}: {size:,} bytes are over the limit of {MAX_BYTES:,} for a text file; split it")
        return path.read_bytes()
    except InputError:
        raise
    except (OSError, ValueError) as error:  # a name with a null in it is a ValueError
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', error)}); check the path") from error


def plain(text: str) -> str:
    """`text` with the minus signs and spaces of a word processor made ordinary."""
    return text.translate(_TYPOGRAPHY)


def _damaged_or_legacy(data: bytes) -> str:
    """UTF-8 with a stray byte, or else this system's code page. Numbers and keys are the same in all of them."""
    text, own = data.decode("utf-8", errors="replace"), locale.getencoding()
    if len(text) - len(text.encode("ascii", "ignore")) > 3 * text.count("\ufffd"):
        return text
    return data.decode(own if own.lower().startswith("cp") else "cp1252", errors="replace")


def read_text(path: Path, verbatim: bool = False) -> str:
    """The file's text with plain line ends, from UTF-8, UTF-16, UTF-32 or a code page; `plain` unless `verbatim`."""
    return decoded(path, read_bytes(path), verbatim)


def decoded(path: Path, data: bytes, verbatim: bool = False) -> str:
    """As `read_text`, for `data` from the file at `path`."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and len(data) > 1 and data[:2].count(0) == 1:  # UTF-16 without its mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = _damaged_or_legacy(data)
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path}: is not a text file; save it as plain text or CSV")
    text = text.rstrip("\0").replace("\r\n", "\n").replace("\r", "\n")
    return text if verbatim else plain(text)
