"""The nearest point of a triangulated surface, through a tree of boxes. Tests hold it equal to brute force.

Walls are static, so this runs on the host for tensors of any device, and has no torch twin.
"""

import math

import numpy as np

from torchpiv.kernels.runtime import Array, inline, parallel, threads

Vector = tuple[float, float, float]
_DEEPEST = 128  # entries of a search's stack, which holds one more than the tree has levels
_RUN = 256  # queries that a thread takes at a time; runs of neighbours keep the same boxes in the cache


@inline
def _from(p: Vector, rows: Array, row: int) -> Vector:
    return rows[row, 0] - p[0], rows[row, 1] - p[1], rows[row, 2] - p[2]


@inline
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _moved(a: Vector, t: float, b: Vector) -> Vector:
    return a[0] + t * b[0], a[1] + t * b[1], a[2] + t * b[2]


@inline
def _to_segment(a: Vector, b: Vector) -> Vector:
    """The point of the segment that is nearest to the origin."""
    edge = _moved(b, -1.0, a)
    return _moved(a, min(max(-_dot(a, edge) / _dot(edge, edge), 0.0), 1.0), edge)


@inline
def _to_triangle(p: Vector, face: Array) -> Vector:
    """From `p` to the nearest point of the `face`, whose rows are three corners and the unit normal."""
    a, b, c, normal = _from(p, face, 0), _from(p, face, 1), _from(p, face, 2), (face[3, 0], face[3, 1], face[3, 2])
    way, square = _moved((0.0, 0.0, 0.0), _dot(a, normal), normal), math.inf
    for _ in range(3):
        if _dot(_cross(a, _moved(b, -1.0, a)), normal) < 0:  # beyond this edge
            other = _to_segment(a, b)
            if _dot(other, other) < square:
                way, square = other, _dot(other, other)
        a, b, c = b, c, a
    return way


@inline
def _angle_at(p: Vector, face: Array, tolerance: float) -> float:
    """The angle that the `face` fills around its point `p`."""
    a, b, c, angle = _from(p, face, 0), _from(p, face, 1), _from(p, face, 2), 2 * math.pi
    for _ in range(3):
        if _dot(a, a) <= tolerance:
            u, v = _moved(b, -1.0, a), _moved(c, -1.0, a)
            return math.atan2(math.sqrt(_dot(_cross(u, v), _cross(u, v))), _dot(u, v))
        way = _to_segment(a, b)
        if _dot(way, way) <= tolerance:
            angle = math.pi
        a, b, c = b, c, a
    return angle


@inline
def _to_box(p: Vector, box: Array) -> float:
    low, high = _from(p, box, 0), _from(p, box, 1)
    gap = max(low[0], -high[0], 0.0), max(low[1], -high[1], 0.0), max(low[2], -high[2], 0.0)
    return _dot(gap, gap)


@parallel
def _closest(
    part: int,
    parts: int,
    queries: Array,
    faces: Array,
    sides: Array,
    boxes: Array,
    tolerance: float,
    stacks: Array,
    index: Array,
    found: Array,
) -> None:
    """Two searches for each query: for the nearest point, then for all faces that meet there.

    Their normals, weighted by their angles at that point, tell the side even at an edge or a corner.
    """
    stack, leaves = stacks[part], len(boxes) // 2
    size = len(faces) // leaves
    for run in range(part * _RUN, len(queries), parts * _RUN):
        for q in range(run, min(run + _RUN, len(queries))):
            p = queries[q, 0], queries[q, 1], queries[q, 2]
            bar, way, side = math.inf, (0.0, 0.0, 0.0), 0.0
            for meeting in range(2):
                stack[0], top = 1, 1
                while top:
                    top -= 1
                    node = stack[top]
                    if _to_box(p, boxes[node]) > bar:
                        continue
                    if node < leaves:
                        nearer = int(_to_box(p, boxes[2 * node + 1]) < _to_box(p, boxes[2 * node]))
                        stack[top], stack[top + 1] = 2 * node + 1 - nearer, 2 * node + nearer
                        top += 2
                        continue
                    for n in range((node - leaves) * size, (node - leaves + 1) * size):
                        normal = faces[n, 3, 0], faces[n, 3, 1], faces[n, 3, 2]
                        if _dot(_from(p, faces[n], 0), normal) ** 2 > bar:
                            continue
                        other = _to_triangle(p, faces[n])
                        if _dot(other, other) >= bar:
                            continue
                        if meeting:
                            side -= sides[n] * _angle_at(p, faces[n], bar) * _dot(normal, way)
                        else:
                            bar, way, index[q] = _dot(other, other), other, n
                if not meeting:
                    p, bar = _moved(p, 1.0, way), tolerance**2
            found[q, 0], found[q, 1], found[q, 2] = p
            found[q, 3] = math.sqrt(_dot(way, way)) * (-1.0 if side < 0 else 1.0)


def closest(queries: Array, faces: Array, sides: Array, boxes: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """For `queries` (M, 3): the nearest face (M,), its nearest point (M, 3), and the signed distance (M,).

    Args:
        queries: float64.
        faces: (T, 4, 3) three corners and the unit normal that their order implies, equally many for each leaf.
        sides: (T,) the factor on each normal.
        boxes: (2L, 2, 3) the corners of a heap's nodes: the root is 1, and the L leaves come last.
        tolerance: The distance within which faces meet.
    """
    index, found = np.zeros(len(queries), np.int64), np.empty((len(queries), 4))
    stacks = np.empty((threads(), _DEEPEST), np.int64)
    _closest(np.ascontiguousarray(queries), faces, sides, boxes, float(tolerance), stacks, index, found)
    return index, found[:, :3], found[:, 3]
