"""Tables of numbers as people, spreadsheets and other programs save them."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from torchpiv.core.particles import MAX_PARTICLES
from torchpiv.errors import InputError
from torchpiv.io.columns import name_and_unit, positions
from torchpiv.io.table import Table, number, with_decimal_point
from torchpiv.io.tecplot_tables import is_tecplot, read_tecplot
from torchpiv.io.text import read_text
from torchpiv.io.units import symbol

_COMMENT = re.compile(r"%|//|```|#(?![A-Z/0]+[!?]|N/A|#+[,;\t])")  # but not a spreadsheet's #VALUE!
_UNIT = re.compile(r"(?i)\bunits?\W{1,4}(\w+)|\b(?:z|positions?|coordinates?|lengths?) (?:are )?in (\w+)")
_QUOTED = re.compile(r'(?<![^,;\t\n])"[^"\n]*(?:\n[^"\n]*){0,5}"(?![^,;\t\n])')
_TOTAL = re.compile(r"(?i)\b(totals?|sum|summe|gesamt|mean|average)\b")  # a spreadsheet's last rows
_SEPARATORS = (";", "\t", "|", ",", None)  # None is for spaces
_TOP, _WIDEST = 200, 20_000  # lines in which a header is sought; characters of a line that decide what it is


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)] if '"' in line else line.split()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else None
    except csv.Error:
        cells = None
    cells = cells or line.split(separator)
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def _reading(line: str) -> tuple[int, int, str | None]:
    """How many numbers and cells a line has under the separator that gives the most numbers, and that separator."""
    options = []
    for separator in _SEPARATORS:
        if separator is None or separator in line:
            cells = _split(line[:_WIDEST], separator)
            numbers = sum(bool(cell.strip()) and number(with_decimal_point(cell)) is not None for cell in cells)
            options.append((numbers, len(cells), separator))
    return max(options, key=lambda option: option[0])


def _is_data(line: str, share: float) -> bool:
    """Whether a line has three numbers that make up this `share` of it; a label or a note may be among them."""
    numbers, cells, _ = _reading(line)
    return not _COMMENT.match(line) and bool(line.strip("-,;| \t")) and numbers >= max(3, share * cells)


def _headings(line: str, separator: str | None) -> Iterator[list[str]]:
    """The ways to split a line that may be a header, that of the data first."""
    line = line[:_WIDEST]
    line = (line.strip('"') if line.count('"') == 2 and line[0] == line[-1] else line).lstrip("#%/ ")
    for mark in dict.fromkeys((separator, *_SEPARATORS)):
        cells = _split(re.sub(r"(?<![ \])]) +([\[(])", r"\1", line) if mark is None else line, mark)
        yield [cell.strip().strip("\"'") for cell in cells]
    yield re.split(r"\s{2,}", line)


def _names_axes(cells: list[str]) -> bool:
    names = [name_and_unit(cell)[0] for cell in cells[:500]]
    return bool(positions(names)) or {"x", "y", "z"} <= {name.lower() for name in names}


def _header(lines: list[str], start: int, width: int, separator: str | None) -> tuple[list[str] | None, int, int]:
    """The header of the data from line `start` on, its place, and where the data then start."""
    for place in (*reversed(range(max(start - _TOP, 0), start)), *range(start + 1, min(len(lines), _TOP // 10))):
        options = [cells for cells in _headings(lines[place], separator) if _names_axes(cells)]
        # Where spaces separate, a sentence such as "x y z in mm" would pass for a header.
        if separator is None and width and place < start:
            options = [cells for cells in options if len(cells) - width in (0, -1)]
        if cells := next(iter(options), None):
            below = lines[place + 1] if place + 1 < len(lines) else "0"
            if re.search(r"(?i)(?<![\w^])[-+.]?\d|\b(nan|inf)\b", below):
                return cells, place, place + 1
            units = next((row for row in _headings(below, separator) if any(symbol(u.strip("[]()")) for u in row)), [])
            units = [f" [{unit.strip('[]()')}]" for unit in units]
            if separator is None and 1 < len(units) < len(cells):  # blanks cannot be counted
                units = [""] * next(
                    k for k, cell in enumerate(cells) if "x" in cell.lower() or k == len(cells) - 1
                ) + units
            return [cell + unit for cell, unit in zip(cells, units + [""] * len(cells), strict=False)], place, place + 2
    if width and start and not _COMMENT.match(lines[start - 1]):
        cells = next(_headings(lines[start - 1], separator))
        if len(cells) >= width and not _UNIT.search(lines[start - 1]):
            return cells, start - 1, start
    return None, start, start


def _numbered(text: str, first_line: int) -> list[tuple[int, str]]:
    """The lines that hold anything, with their numbers. A quoted cell may run over a few of them."""
    if '"' in text:
        text = _QUOTED.sub(lambda cell: cell[0].replace("\n", "\v"), text)
    found, at = [], first_line
    for line in text.split("\n"):
        if line.strip(' \t,;"'):
            found.append((at, line.strip(" ")))
        at += 1 + line.count("\v")
    return found


def read_table(path: Path) -> Table:
    """Read a table, skipping titles, comments and empty rows, and finding its separator and decimal mark."""
    return parse_table(path, read_text(path))


def parse_table(path: Path, text: str, first_line: int = 1) -> Table:
    """As `read_table`, for `text` from the file at `path`."""
    if text.count("\n") > MAX_PARTICLES + 100:
        raise InputError(f"{path}: has more than the limit of {MAX_PARTICLES:,} rows; split it")
    if is_tecplot(text):
        return read_tecplot(path, text, first_line)
    numbered = _numbered(text, first_line)
    if not numbered:
        raise InputError(f"{path}: is empty")
    lines = [line for _, line in numbered]
    starts = (k for share in (0.5, 0) for k, line in enumerate(lines[: 50 * _TOP]) if _is_data(line, share))
    first = next(starts, len(lines))
    _, width, separator = _reading(lines[first]) if first < len(lines) else (0, 0, _reading(lines[-1])[2])
    header, top, start = _header(lines, first, width, separator)
    if top > first and start < len(lines):  # a title had passed for data
        separator = _reading(lines[start])[2]
    data = [(n, line) for n, line in numbered[start:] if not _COMMENT.match(line)]
    while len(data) > 1 and _TOTAL.search(data[-1][1]) and not _TOTAL.search(data[0][1]):
        data.pop()
    rows = [_split(line, separator) for _, line in data]
    if header and len(rows) > 1 and all(len(row) == len(header) + 1 for row in rows):
        labels = {row[0] for row in rows}  # R names no column for its rows' numbers
        header = ["", *header] if len(labels) == len(rows) and all(map(str.isdigit, labels)) else header
    width = len(header or (rows[0] if rows else []))
    for (line_number, line), row in zip(data, rows, strict=True):
        if len(row) > width or (len(row) < width and (header is None or separator is None or len(row) < 2)):
            raise InputError(
                f"{path}: line {line_number} has {len(row)} values where {width} are expected ({line[:60]!r}); "
                "correct or remove it, and do not use commas both as decimal mark and as separator"
            )
        row += [""] * (width - len(row))
    quoted, title = any('"' in line for _, line in data), lines[:top]
    units = (symbol(found[1] or found[2]) for line in title[-_TOP:] for found in _UNIT.finditer(line))
    unit, places = next(filter(None, units), ""), [n for n, _ in data]
    return Table(path, header, rows, places, separator != "," or quoted, title, unit, separator=separator)
