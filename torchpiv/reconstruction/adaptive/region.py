"""Where particles are sought: the volume, and as far beyond it as the light reaches.

Particles that are lit outside the volume also show in the images. Left out, their peaks would meet by chance and
make ghosts within it. So each face of the search region moves outwards while particles keep turning up just inside it.
"""

import torch
from torch import Tensor

from torchpiv.cameras import Rig
from torchpiv.core import Volume

_WIDEST = 100.0  # voxels; it bounds the cost of the search


def search_region(volume: Volume, margins: Tensor) -> Volume:
    """The `volume` with its lower and upper faces moved out by `margins` (2, 3)."""
    return Volume(volume.min - margins[0], volume.max + margins[1], volume.unit)


def grown_margins(rig: Rig, margins: Tensor, positions: Tensor) -> Tensor:
    """The `margins` (2, 3), tripled where `positions` (N, 3) may seed their outer half as they do the volume."""
    volume = rig.volume
    beyond = torch.stack([volume.min - positions, positions - volume.max]).mT
    counts = (beyond > margins[..., None] / 2).sum(2)
    expected = volume.contains(positions).sum() * margins / 2 / volume.size
    lit = counts > (0.4 * expected - expected.sqrt()).clamp_min(0)  # a thin shell may hold few by chance
    return torch.where(lit, (3 * margins).clamp_max(_WIDEST * rig.voxel), margins)
