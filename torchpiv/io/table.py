"""The cells of a table, and their values."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpiv.errors import InputError
from torchpiv.io.columns import name_and_unit
from torchpiv.io.units import factor

_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-"}


def number(cell: str) -> float | None:
    """A cell's value: NaN if it is marked as missing, and None if it is text."""
    try:
        return float(cell)
    except ValueError:
        return math.nan if cell.strip().lower() in _MISSING else None


def with_decimal_point(cell: str) -> str:
    """`1,5` as `1.5`. Where there are both marks, the earlier groups thousands."""
    if "," in cell and "." in cell:
        cell = cell.replace("," if cell.find(",") < cell.find(".") else ".", "")
    return cell.replace(",", ".")


class Table(NamedTuple):
    """The rows of a file.

    Attributes:
        path: The file.
        header: Its cells, with their units, or None.
        rows: Of cells.
        lines: Each row's line number.
        decimal_comma: Whether a comma in a cell is a decimal mark.
        title: The lines above the header or the rows.
        unit: Of length, if the title names one.
        zones: How many Tecplot zones the rows come from.
        separator: Of the cells; None for spaces.
    """

    path: Path
    header: list[str] | None
    rows: list[list[str]]
    lines: list[int]
    decimal_comma: bool
    title: Sequence[str] = ()
    unit: str = ""
    zones: int = 1
    separator: str | None = None

    @property
    def names(self) -> list[str]:
        """The header's cells without their units, such as the `[mm]` of `x [mm]`."""
        return [name_and_unit(cell)[0] for cell in self.header or []]

    @property
    def numeric(self) -> list[int]:
        """The columns that are not text, judged by the first rows."""
        columns = enumerate(zip(*self.rows[:20], strict=True))
        return [
            k for k, cells in columns if any(c.strip() and number(with_decimal_point(c)) is not None for c in cells)
        ]

    def numbers(self, columns: Iterable[int], gaps: bool = False) -> np.ndarray:
        """The finite values (rows, C) of some columns. With `gaps`, a row that is missing in all of them is NaN."""
        columns = list(columns)
        cells = [row[c] for row in self.rows for c in columns]
        if self.decimal_comma:
            cells = [with_decimal_point(cell) for cell in cells]
        try:
            values = np.array(cells, dtype=float)
        except ValueError:
            values = np.array([number(cell) for cell in cells], dtype=float)
        faulty = ~np.isfinite(values).reshape(len(self.rows), len(columns))
        for row in np.flatnonzero(faulty.all(1)).tolist() if gaps else ():
            own = map(number, cells[row * len(columns) : (row + 1) * len(columns)])
            faulty[row] = not all(value is not None and math.isnan(value) for value in own)
        for bad in np.flatnonzero(faulty)[:1]:
            row, column = divmod(int(bad), len(columns))
            name = self.header[columns[column]] if self.header else f"column {columns[column] + 1}"
            raise InputError(
                f"{self.path}: line {self.lines[row]} has {cells[bad].strip()[:60]!r} for {name}, which is not a "
                "finite number; correct or remove that line"
            )
        return values.reshape(len(self.rows), len(columns))

    def scales(self, columns: Sequence[int], unit: str = "") -> tuple[list[float], str]:
        """What converts columns of lengths to `unit`, or else to the first that the table names; and that unit."""
        own = [name_and_unit(self.header[c])[1] if self.header else "" for c in columns]
        stated = next(filter(None, own), self.unit)
        try:
            return [factor(source or stated, unit or stated) for source in own], unit or stated
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error

    def unlabelled(self, least: int) -> list[int]:
        """The `numeric` columns of a table without a header, less any at the start that number the rows or frames.

        At least `least` remain.
        """
        columns = self.numeric
        while len(columns) > least and len(self.rows) > 2:
            values = self.numbers(columns[:4])
            whole, steps = (values % 1 == 0).all(0), np.diff(values[:, 0])
            counts = (steps == 1).all() or (len(np.unique(values[:, 0])) == len(values) and not whole[1:].all())
            if steps.any() and not (whole[0] and counts):
                break
            columns = columns[1:]
        return columns
