"""YAML files, in which other programs keep their projects."""

import math
from pathlib import Path
from typing import Any

from torchpiv.errors import InputError
from torchpiv.io.text import read_text

_QUOTES = str.maketrans("\u201c\u201d\u2018\u2019", "\"\"''")


def _lowered(node: Any, depth: int = 3) -> Any:
    if isinstance(node, list) and node and all(isinstance(item, dict) for item in node):
        node = {key: value for item in node for key, value in item.items()}
    if not isinstance(node, dict) or not depth:
        return node
    return {str(key).strip().lower(): _lowered(value, depth - 1) for key, value in node.items()}


class Document:
    """A YAML file's values by dotted name, in any case. A list of tables counts as one table."""

    def __init__(self, path: Path) -> None:
        import yaml

        self.path = path
        text, faults = read_text(path).translate(_QUOTES), []
        for spaced in dict.fromkeys(text.expandtabs(width) for width in (4, 2, 8)):  # as an editor showed its tabs
            try:
                self._root = _lowered(yaml.safe_load(spaced))
                return
            except (yaml.YAMLError, ValueError, RecursionError) as error:
                faults.append(error)
        cause = " ".join(str(faults[0]).replace('in "<unicode string>",', "at").split())
        raise InputError(f"{path}: is not valid YAML ({cause[:200]}); correct it, or save it again") from faults[0]

    def get(self, name: str) -> Any:
        """The value at `name`, such as "ptv.imx"; None if there is none."""
        node = self._root
        for key in name.lower().split("."):
            node = node.get(key) if isinstance(node, dict) else None
        return None if isinstance(node, str) and node.strip() in ("", "None") else node

    def texts(self, name: str) -> list[str]:
        """The items of a list, or of text with commas; none if there is no value."""
        value = self.get(name)
        items = value if isinstance(value, list) else [] if value is None else str(value).split(",")
        return ["" if item is None or isinstance(item, list | dict) else str(item).strip() for item in items]

    def numbers(self, name: str, count: int) -> list[float]:
        """The `count` finite numbers at `name`."""
        cells = self.texts(name)
        try:
            values = [float(cell.replace(",", ".")) for cell in ([",".join(cells)] if count == 1 else cells)]
        except ValueError:
            values = []
        if len(values) != count or not all(map(math.isfinite, values)):
            wanted = "a number" if count == 1 else f"{count} numbers"
            found = f"not {', '.join(cells)[:80]!r}" if cells else "but is missing"
            raise InputError(f"{self.path}: {name} should be {wanted}, {found}; correct it")
        return values

    def number(self, name: str, default: float | None = None) -> float:
        """The number at `name`, which may be absent if there is a `default`."""
        return default if default is not None and self.get(name) is None else self.numbers(name, 1)[0]

    def flag(self, name: str) -> bool:
        """Whether the switch at `name` is on."""
        return "".join(self.texts(name)).lower() in ("true", "yes", "on", "1")
