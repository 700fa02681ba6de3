"""Measuring and cutting triangles (T, 3, 3). Their corners' order gives their normal, by the right hand."""

from typing import Any, Protocol

import numpy as np
from torch import Tensor

Array = np.ndarray[Any, Any]
TOLERANCE = 1e-6  # of the coordinates' size: what single precision, as in an STL file, cannot tell apart


class Solid(Protocol):
    """One side of a surface that does not cross itself. Arrays are float64, on the host."""

    def distance(self, points: Array) -> Array:
        """(N,) from `points` (N, 3), negative within."""

    def project(self, points: Array) -> Array:
        """The surface's nearest points (N, 3)."""

    def boundary(self, low: Array, high: Array) -> Array:
        """Triangles that face the fluid, and hold all of the surface in the box between these corners."""


def on_host(tensor: Tensor) -> Array:
    """As a float64 array."""
    return tensor.detach().cpu().double().numpy()


def area_vectors(triangles: Array) -> Array:
    """(T, 3) each one's normal times its area."""
    return np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]) / 2


def lengths(vectors: Array) -> Array:
    """(...) of `vectors` (..., 3)."""
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def unit(vectors: Array) -> Array:
    """`vectors` (..., 3) at length 1; zeros stay."""
    return vectors / lengths(vectors)[..., None].clip(np.finfo(float).tiny)


def longest_edges(triangles: Array) -> Array:
    """(T,)."""
    return lengths(triangles - np.roll(triangles, 1, 1)).max(1)


def clipped(triangles: Array, heights: Array) -> tuple[Array, Array]:
    """The pieces where the linear function of `heights` (T, 3) at the corners is not negative, and their parents."""
    above = heights >= 0
    count = above.sum(1)
    whole, cut = np.flatnonzero(count == 3), np.flatnonzero(count % 3)
    tip = count[cut] == 1
    turn = ((above[cut] == tip[:, None]).argmax(1)[:, None] + np.arange(3)) % 3  # the odd corner comes first
    (a, b, c), (ha, hb, hc) = triangles[cut[:, None], turn].transpose(1, 0, 2), heights[cut[:, None], turn].T[..., None]
    ab, ac = a + ha / (ha - hb) * (b - a), a + ha / (ha - hc) * (c - a)
    pieces = [
        np.stack(corners, 1)[rows] for corners, rows in (((a, ab, ac), tip), ((ab, b, c), ~tip), ((ab, c, ac), ~tip))
    ]
    return np.concatenate([triangles[whole], *pieces]), np.concatenate([whole, cut[tip], cut[~tip], cut[~tip]])


def within(triangles: Array, low: Array, high: Array) -> Array:
    """The pieces in the box between two corners (3,). A triangle that lies on a face stays, in spite of rounding."""
    slack = TOLERANCE * np.abs([low, high]).max()
    for axis in range(3):
        for sign, limit in ((1, low[axis]), (-1, high[axis])):
            heights = sign * (triangles[..., axis] - limit)
            triangles = clipped(triangles, np.where(np.abs(heights) < slack, 0, heights))[0]
    return triangles[lengths(area_vectors(triangles)) > 0]


def diced(triangles: Array, origin: Array, cell: Array) -> Array:
    """The pieces into which the planes of a lattice cut them. Its `origin` and `cell` are (3,)."""
    for axis in range(3):
        places = (triangles[..., axis] - origin[axis]) / cell[axis]
        first = np.floor(places.min(1) + TOLERANCE)
        counts = (np.floor(places.max(1) - TOLERANCE) - first).clip(0).astype(int) + 1
        whole, spanning = triangles[counts == 1], np.flatnonzero(counts > 1)
        counts = counts[spanning]
        parents = spanning.repeat(counts)
        steps = np.arange(len(parents)) - (counts.cumsum() - counts).repeat(counts)
        floors = origin[axis] + cell[axis] * (first[parents] + steps)
        pieces, kept = clipped(triangles[parents], triangles[parents, :, axis] - floors[:, None])
        pieces = clipped(pieces, floors[kept, None] + cell[axis] - pieces[..., axis])[0]
        triangles = np.concatenate([whole, pieces[lengths(area_vectors(pieces)) > 0]])
    return triangles


def quartered(triangles: Array) -> Array:
    """(4T, 3, 3), split at their edges' middles."""
    a, b, c = triangles.transpose(1, 0, 2)
    ab, bc, ca = (a + b) / 2, (b + c) / 2, (c + a) / 2
    return np.concatenate([np.stack(corners, 1) for corners in ((a, ab, ca), (ab, b, bc), (ca, bc, c), (ab, bc, ca))])
