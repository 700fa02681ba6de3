"""The text of a TOML file that `init` writes, with what has to be checked in it."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path

from torchpiv.io.atomic import atomic
from torchpiv.io.paths import relative_to

_LISTED = 4  # a longer list of images takes a line for each


class Draft:
    """The lines of the file at `path`, and the keys in it that are marked CHECK, for the reasons in `doubts`."""

    def __init__(self, path: Path, doubts: Mapping[str, Sequence[str]]) -> None:
        self.path, self.folder, self.doubts = path, path.parent.resolve(), doubts
        self.lines: list[str] = []
        self.checks: list[str] = []

    def relative(self, path: Path) -> str:
        """`path` as the file names it."""
        return relative_to(path, self.folder)

    def remark(self, key: str, *reasons: str) -> str:
        """The comment for a line of `key`, with the doubts about it and these `reasons`."""
        if doubts := [*self.doubts.get(key, []), *reasons]:
            self.checks.append(key)
            return "  # CHECK: " + " ".join("; ".join(doubts).split())
        return ""

    def add(self, key: str, value: object, *reasons: str) -> None:
        """Append a key, marked if there are doubts about it or `reasons`."""
        long = isinstance(value, list) and len(value) > _LISTED and isinstance(value[0], str)
        first, *rest = json.dumps(value, ensure_ascii=False, indent=4 if long else None).split("\n")
        self.lines += [f"{key} = {first}{self.remark(key, *reasons)}", *rest]

    def write(self) -> str:
        """Write the file, and return the keys to check."""
        with atomic(self.path) as partial:
            partial.write_text("\n".join(self.lines) + "\n", encoding="utf-8")
        return ", ".join(dict.fromkeys(self.checks))
