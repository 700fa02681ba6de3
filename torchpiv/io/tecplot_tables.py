"""Tecplot's ASCII files as tables."""

import math
import re
from pathlib import Path

from torchpiv.errors import InputError
from torchpiv.io.table import Table

_VARIABLES = re.compile(r'(?im)^[ \t"]*variables[ \t]*=')
_NAME = re.compile(r"""["']([^"']*)["']|([^\s,;"'\[(]+(?: ?[\[(][^\])]*[\])])?)""")
_RECORD = re.compile(r"(?i)zone\b|datasetauxdata|varauxdata|title\s*=|filetype|text\b|geometry|customlabels")
_VALUES = re.compile(r'(?i)"?(?:[-+]?\.?\d|[-+]?(?:nan|inf)\b)')


def is_tecplot(text: str) -> bool:
    """Whether a text names its columns as Tecplot does."""
    return bool(_VARIABLES.search(text[:20_000]))


def _cells(line: str, width: int) -> list[str]:
    """A line's values. Commas separate them, unless the line has its number of values without them."""
    spaced = re.findall(r'[^\s;"]+', line)
    if "," not in line or ("." not in line and len(spaced) == width and not any(c.endswith(",") for c in spaced)):
        return spaced
    return re.findall(r'[^\s;,"]+', line)


def _zone(path: Path, settings: str, data: list[tuple[int, str]], width: int) -> tuple[list[list[str]], list[int]]:
    """The rows of one zone, and the line on which each starts."""
    pairs = re.findall(r"(\w{1,20})\s*=\s*(\w+)", re.sub(r'"[^"]*"', '""', settings.lower()))
    given = dict(pairs)
    sizes = [
        int(given[key]) for key in ("i", "j", "k", "n", "nodes") if re.fullmatch(r"[0-9]{1,12}", given.get(key, ""))
    ]
    cells = [(cell, number) for number, line in data for cell in _cells(line, width)]
    count = math.prod(sizes) if sizes else len(cells) // width
    connected = "n" in given or "nodes" in given  # the elements follow the nodes
    if len(cells) < count * width or (len(cells) > count * width and not connected):
        odd = next((f"; see line {n}" for n, line in data if len(_cells(line, width)) != width), "")
        raise InputError(
            f"{path}: a zone of {count} points with {width} variables has {len(cells)} values; it may be cut short{odd}"
        )
    packing = given.get("datapacking") or given.get("f") or ""
    by_rows = "point" in packing or (
        "block" not in packing and all(len(_cells(t, width)) == width for _, t in data[:count])
    )
    rows = [cells[k * width : (k + 1) * width] if by_rows else cells[k : count * width : count] for k in range(count)]
    return [[cell for cell, _ in row] for row in rows], [row[0][1] for row in rows]


def read_tecplot(path: Path, text: str, first_line: int = 1) -> Table:
    """The points of all zones, whether they are packed by point or by variable."""
    start = _VARIABLES.search(text)
    assert start is not None
    listed = ""
    zones: list[tuple[list[str], list[tuple[int, str]]]] = []
    for number, line in enumerate(text[start.end() :].split("\n"), text.count("\n", 0, start.end()) + first_line):
        line = line.strip(" \t,;")
        if not line or line[0] == "#":
            continue
        values = listed and _VALUES.match(line)
        if not zones and not values and not _RECORD.match(line):
            listed += " " + line
            continue
        if not zones or (zones[-1][1] and line[:4].lower() == "zone"):
            zones.append(([], []))
        if values:
            zones[-1][1].append((number, line))
        else:
            zones[-1][0].append(line)
    header = [quoted or bare for quoted, bare in _NAME.findall(listed[:20_000])]
    if not header:
        raise InputError(f"{path}: its VARIABLES line names no columns; it may be cut short")
    parts = [_zone(path, " ".join(settings), data, len(header)) for settings, data in zones]
    rows, lines = [row for part in parts for row in part[0]], [line for part in parts for line in part[1]]
    return Table(path, header, rows, lines, True, zones=len(parts))
