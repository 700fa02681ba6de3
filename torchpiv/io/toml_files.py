"""TOML as people type it: with Windows paths, and with a word processor's quotes."""

import re
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchpiv.errors import InputError, require_choice
from torchpiv.io.text import plain, read_text

_ENDS = r"(?=\s*(?:[,\]}#=.]|$))"
_TOKEN = re.compile(
    rf"""(?P<kept>\#.*|\"\"\"(?s:.*?)\"\"\"|'''(?s:.*?)'''|'[^'\n]*'{_ENDS})
    |"(?P<basic>(?:\\.|[^"\\\n])*)"{_ENDS}
    |["\u201c\u201d\u201e](?P<double>.{{0,1000}}?)["\u201c\u201d]{_ENDS}
    |['\u2018\u2019](?P<single>.{{0,1000}}?)['\u2018\u2019]{_ENDS}
    |[^"'\#\u2018-\u201e]+|.""",
    re.VERBOSE | re.MULTILINE,
)


def quoted(text: str) -> str:
    """`text` as a TOML string."""
    return '"' + re.sub(r'["\\\x00-\x1f\x7f]', lambda character: f"\\u{ord(character[0]):04x}", text) + '"'


def _mended(token: re.Match[str]) -> str:
    """A string keeps its escapes only if they make sense: in `"cam\\t1"` the backslash is a separator."""
    if token.lastgroup in (None, "kept"):
        return token[0] if token.lastgroup else plain(token[0])
    with suppress(tomllib.TOMLDecodeError):
        if (
            token.lastgroup != "single"
            and min(value := tomllib.loads(f'a="{token[token.lastgroup]}"')["a"] + " ") >= " "
        ):
            return quoted(value[:-1])
    return quoted(token[token.lastgroup])


def read_toml(path: Path) -> dict[str, Any]:
    """The file's content. What stands between quotes is not changed."""
    text = _TOKEN.sub(_mended, read_text(path, verbatim=True))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: is not valid TOML: {error}; numbers take a decimal point, and text takes quotes"
        ) from error


def checked_table(name: str, table: object, required: Iterable[str], optional: Iterable[str] = ()) -> dict[str, Any]:
    """`table` with its keys in lower case, all of them known and none of the required missing."""
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table, not {table!r}")
    required = list(required)
    lowered = {key.strip().lower(): value for key, value in table.items()}
    if len(lowered) < len(table):
        raise InputError(f"{name} has keys that differ only in case; keep one of each")
    for key in lowered:
        require_choice(f"key in {name}:", key, [*required, *optional])
    for key in required:
        if key not in lowered:
            raise InputError(f"{name} lacks {key!r}; add it")
    return lowered
