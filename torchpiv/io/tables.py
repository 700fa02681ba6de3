"""Tables of numbers as people, spreadsheets and other programs save them."""

import csv
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpiv.core.particles import MAX_PARTICLES
from torchpiv.errors import InputError
from torchpiv.io.text import read_text

_COMMENT = re.compile(r"%|#(?![A-Z/0]+[!?]|N/A|#+[,;\t])")  # but not a spreadsheet's #VALUE!
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-"}


class Table(NamedTuple):
    """The rows of a file: its `header` cells, or None; `rows` of cells; and each row's line number."""

    path: Path
    header: list[str] | None
    rows: list[list[str]]
    lines: list[int]
    decimal_comma: bool

    @property
    def names(self) -> list[str]:
        """The header's cells without their units, such as the `[mm]` of `x [mm]`."""
        return [re.sub(r"\s*([\[(/].*|[_ ](mm|m|cm|um|px))$", "", cell) for cell in self.header or []]

    def numbers(self, columns: Iterable[int]) -> np.ndarray:
        """The finite values (rows, C) of some columns."""
        columns = list(columns)
        cells = [row[c] for row in self.rows for c in columns]
        if self.decimal_comma:
            cells = [_with_decimal_point(cell) for cell in cells]
        try:
            values = np.array(cells, dtype=float)
        except ValueError:
            values = np.array([_number(cell) for cell in cells], dtype=float)
        for bad in np.flatnonzero(~np.isfinite(values))[:1]:
            row, column = divmod(int(bad), len(columns))
            name = self.header[columns[column]] if self.header else f"column {columns[column] + 1}"
            raise InputError(
                f"{self.path}: line {self.lines[row]} has {cells[bad].strip()!r} for {name}, which is not a "
                "finite number; correct or remove that line"
            )
        return values.reshape(len(self.rows), len(columns))


def _with_decimal_point(cell: str) -> str:
    """`1,5` as `1.5`. Where there are both marks, the earlier groups thousands."""
    if "," in cell and "." in cell:
        cell = cell.replace("," if cell.find(",") < cell.find(".") else ".", "")
    return cell.replace(",", ".")


def _number(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return math.nan if cell.strip().lower() in _MISSING else None


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell.strip('"') for cell in line.split()]
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else line.split(separator)
    )
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def _separator(line: str) -> str | None:
    """What separates the cells of a line of data; None for spaces."""
    bare = re.sub(r'"[^"]*"', "0", line)
    for mark in ";\t|":
        if mark in bare:
            return mark
    spaced = re.search(r"[^,\s]\s+[^,\s]", bare.strip()) and bare.count(",") <= len(bare.split())
    return "," if "," in bare and not spaced else None


def _cells(line: str) -> list[str]:
    """The cells of a line that may be a header, with units joined to their names."""
    line = re.sub(r" +([\[(])", r"\1", line.strip('"') if line.count('"') == 2 and line[0] == line[-1] else line)
    line = line.lstrip("#% ")
    return [cell.strip().strip('"') for cell in _split(line, _separator(line))]


def _is_data(line: str) -> bool:
    """Whether a line is mostly numbers; a label or a note may be among them."""
    values = [_number(cell.replace(",", ".")) for cell in _split(line, _separator(line))]
    return (
        not _COMMENT.match(line)
        and bool(line.strip("-,;| \t"))
        and sum(value is not None for value in values) >= max(3, len(values) / 2)
    )


def read_table(path: Path) -> Table:
    """Read a table, skipping titles, comments and empty rows, and finding its separator and decimal mark."""
    text = read_text(path)
    if text.count("\n") > MAX_PARTICLES + 100:
        raise InputError(f"{path}: has more than the limit of {MAX_PARTICLES:,} rows; split it")
    numbered = [(n, line.strip(" ")) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"')]
    if not numbered:
        raise InputError(f"{path}: is empty")
    start = next((i for i, (_, line) in enumerate(numbered) if _is_data(line)), len(numbered))
    separator = _separator(numbered[min(start, len(numbered) - 1)][1])
    header = None
    for place in reversed(range(start)):
        cells = _cells(numbered[place][1])
        if len(cells) >= 3 and all(any(re.match(rf"(?i){axis}(\b|_|\d)", cell) for cell in cells) for axis in "xz"):
            header = cells
            units = place + 1 < start and not re.search(r"\d", numbered[place + 1][1])
            start = place + 1 + units  # whatever else follows the header must be data
            break
    data = [(n, line) for n, line in numbered[start:] if not _COMMENT.match(line)]
    rows = [_split(line, separator) for _, line in data]
    if header is None and rows and start and numbered[start - 1][1][0] not in "#%":
        cells = _cells(numbered[start - 1][1])
        header = cells if len(cells) >= len(rows[0]) else None
    width = len(header or (rows[0] if rows else []))
    for (number, line), row in zip(data, rows, strict=True):
        if len(row) > width or (len(row) < width and (header is None or len(row) < 2)):
            raise InputError(
                f"{path}: line {number} has {len(row)} values where {width} are expected ({line[:60]!r}); "
                "correct or remove it, and do not use commas both as decimal mark and as separator"
            )
        row += [""] * (width - len(row))
    quoted = any('"' in line for _, line in data)
    return Table(path, header, rows, [n for n, _ in data], separator != "," or quoted)
