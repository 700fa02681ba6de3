"""The marks of a regular plate in one image."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from torchpiv.plates.lattice import level_of
from torchpiv.plates.planes import PlaneMap

# The ways to lay two axes on a square grid; the first changes nothing.
TURNS = [np.diag(signs)[order] for order in ([0, 1], [1, 0]) for signs in product((1.0, -1.0), repeat=2)]


class Numbering(NamedTuple):
    """A cell c becomes `axes @ (c - origin)`."""

    origin: np.ndarray
    axes: np.ndarray = TURNS[0]

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        return (cells - self.origin) @ self.axes.T

    @property
    def inverse(self) -> Numbering:
        """The way back."""
        return Numbering(self(np.zeros(2)), self.axes.T)

    def then(self, other: Numbering) -> Numbering:
        """This one followed by `other`."""
        return Numbering(self.inverse(other.origin), other.axes @ self.axes)

    @property
    def changes(self) -> bool:
        """Whether any cell gets another number."""
        return bool(self.origin.any() or (self.axes != TURNS[0]).any())


@dataclass(frozen=True, eq=False)
class Grid:
    """Places on the plate are cells, in pitches; a second level has halves.

    Attributes:
        cells: (N, 2) of the marks.
        pixels: (N, 2) their centres.
        large: (N,) which are larger than their neighbours, as an origin's often is.
        empty: (M, 2) cells near them that are in view and hold no mark.
        radius: Of the dots, in pitches; 0 for corners.
        shape: Rows and columns of the image.
        key: The numbering that the plate's own origin marks give, if they are seen.
        layered: Whether the plate has a second level that was not looked for.
    """

    cells: np.ndarray
    pixels: np.ndarray
    large: np.ndarray
    empty: np.ndarray
    radius: float
    shape: tuple[int, ...]
    key: Numbering | None = None
    layered: bool = False

    def numbered(self, numbering: Numbering) -> Grid:
        """The same marks under other numbers."""
        key = self.key and numbering.inverse.then(self.key)
        return replace(self, cells=numbering(self.cells), empty=numbering(self.empty), key=key)

    def level(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """The cells and pixels of the marks on level 0 or 1."""
        own = level_of(self.cells) == level
        return self.cells[own], self.pixels[own]

    def first_level(self) -> Grid:
        """Without the marks of level 1."""
        own = level_of(self.cells) == 0
        return replace(self, cells=self.cells[own], pixels=self.pixels[own], large=self.large[own])

    @cached_property
    def plane(self) -> PlaneMap:
        """From the cells of level 0 to pixels."""
        return PlaneMap(*self.level(0))

    @cached_property
    def unplane(self) -> PlaneMap:
        """From pixels to the cells of level 0."""
        return PlaneMap(*self.level(0)[::-1])

    def cell_at(self, pixel: np.ndarray) -> np.ndarray:
        """The cell (2,), with a mark or without, that appears nearest to `pixel` (2,)."""
        options = []
        for level in np.unique(level_of(self.cells)):
            place = PlaneMap(*self.level(level)[::-1])(pixel[None])[0]
            cell = np.rint(place - level / 2) + level / 2
            options.append((float(np.linalg.norm(place - cell)), cell))
        return min(options, key=lambda option: option[0])[1]

    def axes_along(self, cell: np.ndarray, x: np.ndarray | None, y: np.ndarray | None) -> np.ndarray:
        """The axes (2, 2) that at `cell` run most nearly along the image's directions `x` and `y`.

        One that is not given counts less, and is to the right for X and up for Y.
        """
        wanted = [0.1 * np.array(usual) if own is None else unit(own) for own, usual in ((x, (1, 0)), (y, (0, -1)))]
        jacobian = self.plane.jacobians(cell[None])[0]
        return max(TURNS, key=lambda axes: float((unit(axes @ jacobian.T) * wanted).sum()))


def key_of(grids: Iterable[Grid]) -> Numbering | None:
    """That of the first of `grids` to show the plate's origin marks."""
    return next((grid.key for grid in grids if grid.key), None)


def unit(vectors: np.ndarray) -> np.ndarray:
    """`vectors` (..., D) at length 1."""
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-12)
