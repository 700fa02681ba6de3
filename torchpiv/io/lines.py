"""Reading a calibration file line by line, with errors that say what was expected where."""

import math
import re

import torch
from torch import Tensor

from torchpiv.errors import InputError


class Lines:
    """The lines of a calibration that are not blank or comments, read from the top."""

    def __init__(self, text: str) -> None:
        stripped = ((n, line.split("#")[0].strip().strip(",;").strip()) for n, line in enumerate(text.split("\n"), 1))
        self.rest = [(number, line) for number, line in stripped if line]

    @property
    def first(self) -> str:
        """The next line, in lower case; empty at the end."""
        return self.rest[0][1].lower() if self.rest else ""

    def text(self, what: str) -> str:
        """The next line, which should hold `what`."""
        if not self.rest:
            raise InputError(f"the file ends before {what}; it may be cut short")
        self.number, line = self.rest.pop(0)
        return line

    @staticmethod
    def cells(line: str) -> list[str]:
        """A line's values. Commas are decimal where something else already separates the numbers."""
        decimal = ";" in line or ("." not in line and ", " not in line and re.search(r"\d\s+[-+\d]", line))
        return re.split(r"[\s,;|]+", (line.replace(",", ".") if decimal else line).replace('"', "").strip("[] "))

    def numbers(self, what: str, count: int | None = None) -> Tensor:
        """The next line's numbers, of which there must be `count` if that is given."""
        line = self.text(what)
        cells = self.cells(line)
        try:
            values = [float(cell) for cell in ([".".join(cells)] if count == 1 and "," in line else cells)]
        except ValueError:
            values = []
        if not values or len(values) != (count or len(values)) or not all(map(math.isfinite, values)):
            wanted = f"{count or 'some'} finite numbers"
            raise InputError(f"line {self.number} should hold {what} ({wanted}), not {line[:80]!r}")
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    def matrix(self, what: str, rows: int, columns: int) -> Tensor:
        """The next `rows` lines as a matrix."""
        return torch.stack([self.numbers(f"a row of {what}", columns) for _ in range(rows)])
