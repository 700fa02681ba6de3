"""Signed distances from triangles."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from torchpiv.core import Volume
from torchpiv.core.field import interpolate
from torchpiv.walls.triangles import Array, area_vectors, unit

_LEAF = 4  # triangles, at most
_MANY = 100_000  # points from which the far ones are interpolated
_COARSER = 4  # times the points' mean spacing, for the lattice that does so


@dataclass(frozen=True, eq=False)
class Tree:
    """A `Solid` bounded by triangles, in a heap of boxes. See `kernels.triangles.closest`.

    Attributes:
        faces: (T, 4, 3), with a few repeated to fill the leaves.
        labels: (T,) what each face was given.
        original: (T,) False for the repeats.
        sides: (T,) 1 where the fluid is on the side of the normal, -1 on the other, and 0 on both.
        boxes: (2L, 2, 3).
        tolerance: The distance within which faces meet.
    """

    faces: Array
    labels: Array
    original: Array
    sides: Array
    boxes: Array
    tolerance: float

    def search(self, points: Array) -> tuple[Array, Array, Array]:
        """For `points` (N, 3): the nearest face's label (N,), its nearest point (N, 3), and the exact distance (N,)."""
        from torchpiv.kernels.triangles import closest

        index, nearest, distances = closest(points, self.faces, self.sides * self.original, self.boxes, self.tolerance)
        return self.labels[index], nearest, distances

    def distance(self, points: Array) -> Array:
        """See `Solid`. Among many points, those over 3 of their spacings from the surface are interpolated."""
        cloud = torch.from_numpy(points)
        if len(points) < _MANY or not (cloud.amin(0) < cloud.amax(0)).all():
            return self.search(points)[2]
        box = Volume.around(cloud)
        cell = _COARSER * float(box.size.prod() / len(points)) ** (1 / 3)
        shape = [math.ceil(size / cell) + 1 for size in box.size.tolist()]
        if math.prod(shape) > len(points) / _COARSER:  # the points are all but flat
            return self.search(points)[2]
        coarse = self.search(box.nodes(shape).view(-1, 3).numpy())[2].reshape(shape)
        distances, sizes = interpolate(torch.from_numpy(np.stack([coarse, abs(coarse)], 3)), box, cloud).numpy().T
        # Beyond an open sheet's rim the sign jumps, which shows as corners of both signs.
        near = (sizes < math.sqrt(3) * cell) | (sizes - abs(distances) > self.tolerance)
        distances[near] = self.search(points[near])[2]
        return distances

    def project(self, points: Array) -> Array:
        """See `Solid`."""
        return self.search(points)[1]

    def boundary(self, low: Array, high: Array) -> Array:
        """See `Solid`."""
        triangles, sides = self.faces[self.original, :3], self.sides[self.original]
        return np.concatenate([triangles[sides >= 0], triangles[sides <= 0, ::-1]])


def grow_tree(triangles: Array, labels: Array, tolerance: float) -> Tree:
    """The tree of `triangles` (T, 3, 3) with `labels` (T,), each node halved along its longest edge."""
    count = len(triangles)
    levels = max(math.ceil(math.log2(count / _LEAF)), 0)
    order, centres = np.arange(math.ceil(count / 2**levels) << levels), triangles.mean(1)
    for level in range(levels):
        nodes = order.reshape(1 << level, -1)
        places = centres[nodes % count]
        keys = np.take_along_axis(places, np.ptp(places, axis=1).argmax(1)[:, None, None], 2)[..., 0]
        order = np.take_along_axis(nodes, keys.argpartition(nodes.shape[1] // 2), 1).ravel()
    triangles, labels = triangles[order % count], labels[order % count]
    corners = triangles.reshape(1 << levels, -1, 3)
    boxes = [np.stack([corners.min(1), corners.max(1)], 1)]
    while len(boxes[0]) > 1:
        corners = boxes[0].reshape(-1, 4, 3)
        boxes.insert(0, np.stack([corners.min(1), corners.max(1)], 1))
    faces = np.concatenate([triangles, unit(area_vectors(triangles))[:, None]], 1)
    return Tree(faces, labels, order < count, np.ones(len(faces)), np.concatenate([boxes[0], *boxes]), tolerance)
