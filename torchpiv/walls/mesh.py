"""A triangulated wall."""

from __future__ import annotations

import hashlib
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from torchpiv.core.checks import Device, checked
from torchpiv.walls.shells import shells_of
from torchpiv.walls.tree import Tree, grow_tree
from torchpiv.walls.triangles import Array, Solid, on_host

_WITNESSES = 20  # points that it takes to set one shell against the rest of its mesh
_NEAR = 0.1  # the share of the points, nearest first, that tell whether a sheet has fluid on both sides
_WETTED = 0.1  # and the share of those that must lie on its emptier side


@dataclass(frozen=True, eq=False)
class Mesh:
    """Bodies, containers and open sheets. Their triangles may face any way, and be repeated or without area.

    Until `facing` says otherwise, the fluid is outside a closed surface, and on the side of an open one to which
    most of its triangles point, by the right hand. Beyond its rim, a sheet's solid side goes on.

    Attributes:
        triangles: (T, 3, 3) their corners, in world units.
        name: For messages and results.
    """

    triangles: Tensor
    name: str = ""
    _trees: list[Tree] = field(init=False, repr=False)
    _closed: Array = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "triangles", checked("triangles", self.triangles, ("T", 3, 3)).double())
        shells = shells_of(on_host(self.triangles))
        groups = (shells.group[shells.shell] == group for group in np.unique(shells.group))
        trees = [grow_tree(shells.triangles[rows], shells.shell[rows], shells.tolerance) for rows in groups]
        vars(self).update(_trees=trees, _closed=shells.closed)

    def __repr__(self) -> str:
        return f"Mesh({len(self.triangles)} triangles, {self.name!r})"

    def _with(self, **changes: object) -> Mesh:
        """A copy that is not built again."""
        changed = copy(self)
        vars(changed).update(changes)
        return changed

    @property
    def solids(self) -> list[Solid]:
        """What it is made of; bodies that overlap are in different ones."""
        return [*self._trees]

    def distance(self, points: Tensor) -> Tensor:
        """See `Walls.distance`."""
        rows = on_host(points).reshape(-1, 3)
        return points.new_tensor(np.min([tree.distance(rows) for tree in self._trees], 0)).view(points.shape[:-1])

    def facing(self, points: Tensor) -> Mesh:
        """With the fluid on the side of most `points` (N, 3); on both sides of a sheet that has many on each."""
        return self._with(_trees=[self._turned(tree, on_host(points)) for tree in self._trees])

    def _turned(self, tree: Tree, points: Array) -> Tree:
        tree = replace(tree, sides=np.ones_like(tree.sides))
        shell, _, distances = tree.search(points)
        near = abs(distances).argsort()[: max(int(_NEAR * len(points)), _WITNESSES)]

        def votes(rows: Array | slice) -> list[Array]:
            return [np.bincount(shell[rows], sign * distances[rows] > 0, len(self._closed)) for sign in (1, -1)]

        (front, back), (near_front, near_back) = votes(slice(None)), votes(near)
        sides = np.where(abs(front - back) >= _WITNESSES, np.sign(front - back), 1 if front.sum() >= back.sum() else -1)
        thin = ~self._closed & (np.minimum(near_front, near_back) > _WETTED * (near_front + near_back))
        return replace(tree, sides=np.where(thin, 0.0, sides)[tree.labels])

    def describe(self) -> dict[str, object]:
        """As plain values that JSON can hold."""
        digest = hashlib.sha256(on_host(self.triangles).tobytes()).hexdigest()[:16]
        return {"triangles": len(self.triangles), "digest": digest}

    def to(self, device: Device) -> Mesh:
        """The same mesh on `device`. Its searches stay on the host."""
        return self._with(triangles=self.triangles.to(device))
