"""The regular grid among an image's spots. A cell is a mark's place in pitches; a second level has halves."""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from torchpiv.plates.planes import PlaneMap, through
from torchpiv.plates.spots import PlateSpots

FEWEST = 9  # marks of a grid
AROUND = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1), (1, -1), (-1, 1)], dtype=float)
_SEEDS, _NEIGHBOURS = 48, 20
_SEED_MISS, _MISS, _LEAP_MISS = 0.13, 0.18, 0.08  # pitches from where a mark is expected
_REGULAR = 0.04  # the same for a typical mark, in the end
_LEAPS = 3  # cells; a shadow or a rod may hide fewer rows than that
_PARALLAX = 0.44  # pitches by which a second level may appear off the middle of the first's cells
_SHEAR = 0.7  # of one axis along the other; above a half, a diagonal is shorter
_FILLED = 0.55  # the share of its neighbours that a typical mark has; random spots have fewer


class Lattice(NamedTuple):
    """The `cells` (N, 2) of the spots at `indices` (N,)."""

    cells: np.ndarray
    indices: np.ndarray


def keys(cells: np.ndarray) -> np.ndarray:
    """A whole number (...,) for each of `cells` (..., 2)."""
    return np.rint(2 * cells).astype(np.int64) @ np.array([1 << 20, 1])


def level_of(cells: np.ndarray) -> np.ndarray:
    """0 or 1 for each of `cells` (N, 2)."""
    return np.rint(2 * cells[:, 0]).astype(int) % 2


def fringe(cells: np.ndarray, reach: int = 1) -> np.ndarray:
    """The other cells (M, 2) within `reach` of `cells` (N, 2), on the same level."""
    near = (cells[:, None] + np.array(list(product(range(-reach, reach + 1), repeat=2)))).reshape(-1, 2)
    numbers, first = np.unique(keys(near), return_index=True)
    return near[first[~np.isin(numbers, keys(cells))]]


def company(cells: np.ndarray) -> np.ndarray:
    """How many of its eight neighbours each of `cells` (N, 2) has."""
    return np.isin(keys(cells[:, None] + AROUND), keys(cells)).sum(1)


def _match(places: np.ndarray, cells: np.ndarray, indices: np.ndarray, miss: float) -> Lattice:
    """Those of `cells` that have one of `places` (K, 2), in pitches, within `miss`."""
    distances = np.linalg.norm(cells[:, None] - places, axis=2)
    near = distances.min(1) < miss
    return Lattice(cells[near], indices[distances.argmin(1)[near]])


def _start(spots: PlateSpots, seed: int, levels: int) -> list[Lattice]:
    """For each level, a few marks around `seed`; nothing if its neighbours are not regular."""
    near = np.flatnonzero(spots.alike(slice(None), seed))
    offsets = spots.pixels[near] - spots.pixels[seed]
    order = np.argsort(np.square(offsets).sum(1), kind="stable")[: 1 + _NEIGHBOURS * levels]
    near, offsets = near[order], offsets[order]
    lengths = np.linalg.norm(offsets, axis=1)
    opposed = np.linalg.norm(offsets[:, None] + offsets, axis=2) < 1.5 * _SEED_MISS * lengths[:, None]
    steps = [(offsets[a] - offsets[b]) / 2 for a, b in zip(*np.nonzero(np.triu(opposed, 1)), strict=True)][:6]
    for a, b in sorted(combinations(steps, 2), key=lambda pair: np.square(pair).sum()):
        basis = np.stack([a, b], 1)
        if abs(a @ b) >= _SHEAR * min(a @ a, b @ b):
            continue
        places = offsets @ np.linalg.inv(basis).T
        first = _match(places, np.vstack([[0, 0], AROUND]), near, _SEED_MISS)
        if len(first.cells) < 7:
            continue
        if levels == 1:
            return [first]
        halves = AROUND[4:] / 2
        off = places - halves[0]
        for parallax in sorted(off[np.linalg.norm(off, axis=1) < _PARALLAX], key=np.linalg.norm):
            second = _match(places - parallax, halves, near, _SEED_MISS)
            if len(second.cells) >= 3:
                return [first, second]
    return []


def _grown(spots: PlateSpots, tree: KDTree, start: Lattice, taken: np.ndarray) -> Lattice:
    """`start` with every spot that lies where the marks so far expect a neighbour, and is not `taken`."""
    (cells, indices), reach = start, 1
    while reach <= (_LEAPS if len(cells) >= FEWEST else 1):
        plane, new = PlaneMap(cells, spots.pixels[indices]), fringe(cells, reach)
        expected = plane(new)
        near = tree.query(expected, min(3, tree.n))[1]
        inverse = np.linalg.pinv(plane.jacobians(new))
        misses = np.linalg.norm((spots.pixels[near] - expected[:, None]) @ inverse.swapaxes(1, 2), axis=2)
        neighbours = indices[KDTree(cells).query(new)[1]]
        misses[~spots.alike(near, neighbours[:, None]) | np.isin(near, np.append(indices, taken))] = np.inf
        hit = np.flatnonzero(misses.min(1) < (_MISS if reach == 1 else _LEAP_MISS))
        found, first = np.unique(near[hit, misses[hit].argmin(1)], return_index=True)
        cells, indices = np.vstack([cells, new[hit[first]]]), np.append(indices, found)
        reach = 1 if len(found) else reach + 1
        if len(found) > 2 * FEWEST and np.median(misses[hit].min(1)) > 2 * _REGULAR:
            break
    kept = company(cells) >= 2
    return Lattice(cells[kept], indices[kept])


def _regular(cells: np.ndarray, pixels: np.ndarray) -> bool:
    if len(cells) < FEWEST or np.median(company(cells)) < 8 * _FILLED:
        return False
    plane = PlaneMap(cells, pixels)
    return bool(np.median(np.linalg.norm(through(plane.jacobians(cells), pixels - plane(cells)), axis=1)) < _REGULAR)


def seeds(spots: PlateSpots, count: int = _SEEDS) -> np.ndarray:
    """Indices of spots to start from: the best, and then ever fewer of the rest, in case those are clutter."""
    order = np.argsort(-spots.merit, kind="stable")
    return order[np.unique(np.geomspace(8, len(order) + 7, count).astype(int) - 8)] if len(order) else order


def find_lattice(spots: PlateSpots, levels: int = 1) -> Lattice | None:
    """The grid that holds the most of what looks like marks. Its origin and axes are arbitrary."""
    if len(spots.pixels) < FEWEST:
        return None
    tree, found, visited = KDTree(spots.pixels), list[Lattice](), np.zeros(len(spots.pixels), dtype=int)
    for seed in seeds(spots):
        if visited[seed] > 1:  # twice, since a missing neighbour can lead to every other row
            continue
        parts: list[Lattice] = []
        for start in _start(spots, seed, levels):
            parts.append(_grown(spots, tree, start, parts[0].indices if parts else start.indices))
        if parts and min(len(part.cells) for part in parts) >= 4:
            whole = Lattice(*map(np.concatenate, zip(*parts, strict=True)))
            visited[whole.indices] += 1
            if _regular(parts[0].cells, spots.pixels[parts[0].indices]):
                found.append(whole)
    return max(found, key=lambda lattice: spots.merit[lattice.indices].sum(), default=None)


def squared(cells: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """`cells` (N, 2) along the two shortest steps of the grid, as `metric` (2, 2) measures squared lengths."""
    basis = np.eye(2)
    for _ in range(8):  # Lagrange's reduction
        gram = basis.T @ metric @ basis
        short, long = np.argsort(gram.diagonal())
        basis[:, long] -= np.rint(gram[0, 1] / gram[short, short]) * basis[:, short]
    return np.rint(2 * through(basis[None], cells)) / 2
