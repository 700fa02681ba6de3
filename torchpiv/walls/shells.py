"""From a soup of triangles to shells: connected surfaces whose triangles all face the same way."""

from typing import NamedTuple

import numpy as np

from torchpiv.errors import InputError
from torchpiv.walls.triangles import TOLERANCE, Array, area_vectors, lengths, longest_edges

_LEAKY = 0.05  # a shell is a body while its rims are shorter than this share of the root of its area
_PROBES = 8  # corners of one shell that must lie in another for that to hold it


class Shells(NamedTuple):
    """K shells of T triangles.

    Attributes:
        triangles: (T, 3, 3). A closed shell faces outwards, or inwards if it bounds a cavity; an open one faces
            the way that most of its area did.
        shell: (T,) that of each triangle.
        closed: (K,).
        group: (K,) shells of one group do not cross each other.
        tolerance: The distance within which corners were taken as one.
    """

    triangles: Array
    shell: Array
    closed: Array
    group: Array
    tolerance: float


def _components(count: int, first: Array, second: Array) -> Array:
    """A label (count,) for each node of the graph with these edges."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    return csgraph.connected_components(coo_array((np.ones(len(first)), (first, second)), (count, count)), False)[1]


def _distinct(rows: Array) -> tuple[Array, Array]:
    """The first of each set of equal `rows`, and each row's set. `np.unique` takes many times as long."""
    order = np.lexsort(rows.T)
    fresh = np.concatenate([[True], (rows[order[1:]] != rows[order[:-1]]).any(1)])[: len(rows)]
    sets = np.empty_like(order)
    sets[order] = fresh.cumsum() - 1
    return order[fresh], sets


def _welded(triangles: Array, tolerance: float) -> tuple[Array, Array]:
    """Vertices (V, 3), and their indices (T, 3) for the triangles that are neither collapsed nor repeated."""
    from scipy.spatial import KDTree

    corners = triangles.reshape(-1, 3)
    firsts, sets = _distinct(corners)
    labels = _components(len(firsts), *KDTree(corners[firsts]).query_pairs(tolerance, output_type="ndarray").T)
    faces = labels[sets].reshape(-1, 3).astype(np.int64)
    faces = faces[(faces != np.roll(faces, 1, 1)).all(1)]
    return corners[firsts[np.unique(labels, return_index=True)[1]]], faces[np.sort(_distinct(np.sort(faces))[0])]


def _connected(faces: Array) -> tuple[Array, Array, Array]:
    """Each face's shell (T,), whether to turn it (T,) to agree with its neighbours, and its edges on a rim (T, 3)."""
    starts, ends, count = faces.ravel(), np.roll(faces, 1, 1).ravel(), len(faces)
    edges = _distinct(np.sort(np.stack([starts, ends], 1)))[1]
    uses = np.bincount(edges)[edges]
    shared = np.flatnonzero(uses == 2)
    a, b = shared[edges[shared].argsort(kind="stable")].reshape(-1, 2).T
    clash = count * (starts[a] == starts[b])  # neighbours that agree run along their edge in opposite senses
    # Each face is two nodes, as it is and turned, so each shell falls into two components: its two sides.
    first, second = np.concatenate([a // 3, a // 3 + count]), np.concatenate([b // 3 + clash, b // 3 + count - clash])
    kept, turned = _components(2 * count, first, second).reshape(2, count)
    return np.unique(np.minimum(kept, turned), return_inverse=True)[1], turned < kept, (uses != 2).reshape(-1, 3)


def _encloses(triangles: Array, point: Array) -> bool:
    """Whether they fill most of the solid angle around the `point` (3,)."""
    a, b, c = (triangles - point).transpose(1, 0, 2)
    p, q, r = lengths(a), lengths(b), lengths(c)
    below = p * q * r + (a * b).sum(1) * r + (b * c).sum(1) * p + (c * a).sum(1) * q
    return bool(abs(np.arctan2((a * np.cross(b, c)).sum(1), below).sum()) > 1.5 * np.pi)


def _nesting(triangles: Array, shell: Array, closed: Array) -> tuple[Array, Array]:
    """In how many others each closed shell lies (K,), and the groups (K,)."""
    depth, group = np.zeros((2, len(closed)), int)
    members = np.split(triangles[shell.argsort(kind="stable")], np.bincount(shell).cumsum()[:-1])
    bodies = {k: members[k].reshape(-1, 3) for k in np.flatnonzero(closed)}
    low, high = np.zeros((2, len(closed), 3))
    for k, corners in bodies.items():
        low[k], high[k] = corners.min(0), corners.max(0)
    order = np.array(sorted(bodies, key=lambda k: -(high[k] - low[k]).sum()), int)
    for place, k in enumerate(order):
        larger = order[:place]
        near = larger[((low[larger] <= high[k]) & (high[larger] >= low[k])).all(1)]
        probes = bodies[k][:: max(len(bodies[k]) // _PROBES, 1)]
        around = near[((low[near] < low[k]) & (high[near] > high[k])).all(1)]
        holders = [j for j in around if all(_encloses(members[j], probe) for probe in probes)]
        crossed = {*group[np.setdiff1d(near, holders)], *[0] * (not closed.all())}  # the open shells are group 0
        if holders:
            depth[k], group[k] = depth[holders[-1]] + 1, group[holders[-1]]
        else:
            group[k] = min(set(range(len(crossed) + 1)) - crossed)
    return depth, group


def shells_of(triangles: Array) -> Shells:
    """Weld `triangles` (T, 3, 3), turn those that disagree with their neighbours, and drop those without area."""
    tolerance = TOLERANCE * float(np.abs(triangles).max(initial=0))
    vertices, faces = _welded(triangles, tolerance)
    triangles = vertices[faces]
    areas = lengths(area_vectors(triangles))
    broad = 2 * areas > tolerance * longest_edges(triangles) / 10  # a thinner sliver joins others, but has no normal
    if not broad.any():
        raise InputError("the surface has no triangle with an area; export it again")
    shell, turn, rims = _connected(faces)
    rim = np.bincount(shell, (lengths(triangles - np.roll(triangles, 1, 1)) * rims).sum(1))
    closed = rim < _LEAKY * np.sqrt(np.bincount(shell, areas))
    signs = 1 - 2 * turn
    middles = np.stack([np.bincount(shell, x) for x in triangles[:, 0].T], 1) / np.bincount(shell)[:, None]
    volumes = np.bincount(shell, signs * (area_vectors(triangles) * (triangles[:, 0] - middles[shell])).sum(1))
    turn ^= (np.where(closed, volumes, np.bincount(shell, signs * areas)) < 0)[shell]
    left, shell = np.unique(shell[broad], return_inverse=True)
    triangles, closed = np.where(turn[:, None, None], triangles[:, ::-1], triangles)[broad], closed[left]
    depth, group = _nesting(triangles, shell, closed)
    triangles = np.where((depth % 2 == 1)[shell, None, None], triangles[:, ::-1], triangles)
    return Shells(triangles, shell, closed, group, tolerance)
