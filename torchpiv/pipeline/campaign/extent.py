"""The volume that an assimilation covers."""

from itertools import product

from torch import Tensor

from torchpiv.core import Volume
from torchpiv.flow.strays import strays
from torchpiv.walls import Walls

_SAMPLE = 20_000  # points that show where the bulk is
_TAIL = 0.005  # of those, at each end of an axis
_SPARED = 0.25  # of the bulk's size, within which a point beyond it still counts
_REACH = 0.1  # of the longest edge: tracers stay short of a wall
_NODES = 9  # along each edge of a face
_TOUCHING = 0.1  # of a face's distance to the wall, which may remain after it has moved


def bounding_box(positions: Tensor, unit: str) -> Volume:
    """The smallest box around `positions` (N, 3), without the few that lie far from the others."""
    some = positions[:: 1 + len(positions) // _SAMPLE]
    if len(some):
        low, high = some[~strays(some)].quantile(some.new_tensor([_TAIL, 1 - _TAIL]), 0)
        spared = _SPARED * (high - low)
        positions = positions[((positions >= low - spared) & (positions <= high + spared)).all(1)]
    return Volume.around(positions, unit)


def up_to(walls: Walls, volume: Volume) -> Volume:
    """The `volume`, with each face that stops just short of the `walls` moved onto them, so that they bear a load."""
    corners, nodes = [volume.min.clone(), volume.max.clone()], volume.nodes((_NODES,) * 3)
    for axis, side in product(range(3), (0, 1)):
        face = nodes.select(axis, -side).clone()
        gap = float(walls.distance(face).max())
        face[..., axis] += gap if side else -gap
        if 0 < gap < _REACH * volume.size.max() and walls.distance(face).max() < _TOUCHING * gap:
            corners[side][axis] = face[0, 0, axis]
    return Volume(corners[0], corners[1], volume.unit)
