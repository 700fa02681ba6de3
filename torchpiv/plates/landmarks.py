"""What tells one mark of a grid from the next: the plate's edges, gaps in the grid, and larger marks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchpiv.plates.grid import TURNS, Grid, Numbering
from torchpiv.plates.lattice import AROUND, keys, level_of

_SIDES = AROUND[:4]
_LARGE_MARK = 8  # counts as so many marks along an edge
_TRIED = 6  # shifts for each turn


class Landmarks(NamedTuple):
    """The cells (N, 2) of the first level that hold `marks`, that hold `large` ones, and that are `empty`."""

    marks: np.ndarray
    large: np.ndarray
    empty: np.ndarray

    def numbered(self, numbering: Numbering) -> "Landmarks":
        """The same under other numbers."""
        return Landmarks(numbering(self.marks), numbering(self.large), numbering(self.empty))

    def edge(self, side: np.ndarray) -> np.ndarray:
        """The marks whose neighbour on one `side` (2,) is empty."""
        return self.marks[np.isin(keys(self.marks + side), keys(self.empty))]

    def bounds(self) -> np.ndarray | None:
        """The lowest and highest cell (2, 2), if the marks fill a rectangle whose four edges are all seen."""
        low, high = self.marks.min(0), self.marks.max(0)
        for side in _SIDES:
            outermost = self.edge(side) @ side == (self.marks @ side).max()
            if outermost.sum() <= (high - low + 1) @ np.abs(side[::-1]) / 2:
                return None
        return np.stack([low, high])


def landmarks(grids: Sequence[Grid]) -> Landmarks:
    """Of images that are numbered alike. A cell is empty if none has a mark there, and large if most say so."""

    def counted(parts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        cells = np.vstack(parts)
        return np.unique(cells[level_of(cells) == 0] + 0.0, axis=0, return_counts=True)

    marks, empty = counted([grid.cells for grid in grids])[0], counted([grid.empty for grid in grids])[0]
    large, often = counted([grid.cells[grid.large] for grid in grids])
    return Landmarks(marks, large[often > len(grids) / 2], empty[~np.isin(keys(empty), keys(marks))])


class Likeness(NamedTuple):
    """How many landmarks two views share, and at how many cells they contradict each other."""

    shared: int
    conflicts: int

    @property
    def score(self) -> int:
        """Highest where the numbering is the same."""
        return self.shared - self.conflicts


def _common(a: np.ndarray, b: np.ndarray) -> int:
    return int(np.isin(keys(a), keys(b)).sum())


def compare(a: Landmarks, b: Landmarks) -> Likeness:
    """See `Likeness`."""
    large = _common(a.large, b.large)
    unmatched = _common(a.large, b.marks) + _common(a.marks, b.large) - 2 * large
    shared = sum(_common(a.edge(side), b.edge(side)) for side in _SIDES) + _LARGE_MARK * large
    return Likeness(shared, _common(a.marks, b.empty) + _common(a.empty, b.marks) + _LARGE_MARK // 4 * unmatched)


def best_numbering(fixed: Landmarks, moved: Landmarks) -> tuple[Numbering, Likeness]:
    """The numbering of `moved` under which it is most like `fixed`; of equals, the least change."""
    options = [Numbering(np.zeros(2))]
    for axes in TURNS:
        turned = moved.numbered(Numbering(np.zeros(2), axes))
        pairs = [(fixed.edge(side), turned.edge(side)) for side in _SIDES] + [(fixed.large, turned.large)] * _LARGE_MARK
        votes = np.vstack([(b - a[:, None]).reshape(-1, 2) for a, b in pairs])
        _, first, counts = np.unique(keys(votes), return_index=True, return_counts=True)
        best = np.lexsort((np.abs(votes[first]).sum(1), -counts))[:_TRIED]
        options += [Numbering(shift @ axes, axes) for shift in votes[first[best]]]
    return max(((own, compare(fixed, moved.numbered(own))) for own in options), key=lambda option: option[1].score)
