"""A wall's wetted surface, in patches of about equal size."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchpiv.walls.triangles import (
    TOLERANCE,
    Array,
    Solid,
    area_vectors,
    clipped,
    diced,
    lengths,
    longest_edges,
    quartered,
    unit,
    within,
)

_REFINEMENTS = 3  # halvings of the pieces along the line where two walls meet
_OFF = 10 * TOLERANCE  # how far before a surface another must leave room, for it to be wetted
_SCRAP = 0.4  # of a lattice cell's face: a smaller patch joins a neighbour
_JOINING = 1.3  # spacings within which it finds one, where normals at right angles count as 1.4 apart
_BALANCING = 4  # steps that turn the normals


class Surface(NamedTuple):
    """S patches of one wall.

    Attributes:
        points: (S, 3) on the wall, near each patch's middle.
        normals: (S, 3) of unit length, into the fluid.
        areas: (S,).
    """

    points: Tensor
    normals: Tensor
    areas: Tensor


def _uncovered(pieces: Array, other: Solid, offset: float) -> Array:
    """What lies in the `other`'s fluid. For a flat one that is exact."""
    kept = []
    for step in range(_REFINEMENTS + 1):
        corners = pieces + offset * unit(area_vectors(pieces))[:, None]
        heights = other.distance(corners.reshape(-1, 3)).reshape(-1, 3)
        close = (heights.max(1) >= 0) & (heights.max(1) < longest_edges(pieces)) & (step < _REFINEMENTS)
        kept.append(clipped(pieces[~close], heights[~close])[0])
        pieces = quartered(pieces[close])
    return np.concatenate(kept)


def _sums(labels: Array, values: Array) -> Array:
    return np.stack([np.bincount(labels, column) for column in values.T], 1)


def _without_scraps(patches: Array, spacing: float) -> Array:
    """`patches` (S, 7) are sums over their area of 1, the position and the normal."""
    from scipy.spatial import KDTree  # slow to import

    places = np.concatenate([patches[:, 1:4] / patches[:, :1] / spacing, unit(patches[:, 4:])], 1)
    hosts, large = np.arange(len(patches)), patches[:, 0] >= _SCRAP * spacing**2
    gaps, found = KDTree(places[large]).query(places[~large], distance_upper_bound=_JOINING)
    hosts[np.flatnonzero(~large)[gaps < np.inf]] = np.flatnonzero(large)[found[gaps < np.inf]]
    return _sums(np.unique(hosts, return_inverse=True)[1], patches)


def _balanced(areas: Array, vectors: Array) -> Array:
    """Unit normals along the patches' area `vectors`, turned a little so that with the `areas` they have their sum.

    A curved patch's vector is shorter than its area. Unbalanced, a uniform pressure would push a closed body.
    """
    normals = unit(vectors)
    for _ in range(_BALANCING):
        response = areas.sum() * np.eye(3) - (areas * normals.T) @ normals
        turn = np.linalg.solve(response + 1e-3 * areas.sum() * np.eye(3), vectors.sum(0) - areas @ normals)
        normals = unit(normals + turn)
    return normals


def patches_of(solid: Solid, others: Sequence[Solid], low: Array, high: Array, spacing: float) -> list[Array]:
    """A `Surface`'s arrays for what the `others` leave wetted of a `solid`, between the corners `low` and `high`.

    A patch is what faces one way in one cell of a lattice that spans the box.
    """
    counts = np.round((high - low) / spacing).clip(1).astype(int)
    cell = (high - low) / counts
    pieces = diced(within(solid.boundary(low, high), low, high), low, cell)
    for other in others:
        pieces = _uncovered(pieces, other, _OFF * np.abs([low, high]).max())
    vectors = area_vectors(pieces)
    areas = lengths(vectors)
    real = areas > (TOLERANCE * spacing) ** 2
    if not real.any():
        return [np.zeros((0, 3)), np.zeros((0, 3)), np.zeros(0)]
    vectors, areas, middles = vectors[real], areas[real, None], pieces[real].mean(1)
    cells = np.floor((middles - low) / cell + TOLERANCE).astype(int).clip(0, counts - 1)
    ways = (np.concatenate([vectors, -vectors], 1) / areas + TOLERANCE * np.arange(6)).argmax(1)  # ties go one way
    labels = np.unique(np.ravel_multi_index((*cells.T, ways), (*counts, 6)), return_inverse=True)[1]
    patches = _without_scraps(_sums(labels, np.concatenate([areas, areas * middles, vectors], 1)), spacing)
    areas = patches[:, 0]
    return [solid.project(patches[:, 1:4] / areas[:, None]), _balanced(areas, patches[:, 4:]), areas]
