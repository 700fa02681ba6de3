"""Where particles are sought: the volume, and as far beyond it as the light reaches."""

import torch
from torch import Tensor

from torchpiv.cameras import Rig
from torchpiv.core import Volume
from torchpiv.reconstruction.search.triangulation import MARGIN

_GROWTH = 3.0
_WIDEST = 100.0  # voxels


class Region:
    """A box whose faces each move outwards while particles keep turning up just inside them.

    Particles that are lit outside the volume also show in the images. Left out, their peaks would meet by
    chance and make ghosts within it.
    """

    def __init__(self, rig: Rig, margins: Tensor | None = None) -> None:
        self.volume, self.voxel = rig.volume, rig.voxel
        self.margins = self.volume.size.new_full((2, 3), 2 * MARGIN * rig.voxel) if margins is None else margins

    @property
    def box(self) -> Volume:
        """The region now."""
        return Volume(self.volume.min - self.margins[0], self.volume.max + self.margins[1], self.volume.unit)

    def follow(self, positions: Tensor) -> bool:
        """Grow where the outer half of a margin is seeded nearly like the volume; say if it did."""
        beyond = torch.stack([self.volume.min - positions, positions - self.volume.max]).mT
        counts = (beyond > self.margins[..., None] / 2).sum(2)
        expected = self.volume.contains(positions).sum() * self.margins / 2 / self.volume.size
        grow = (counts > 0.4 * expected) & (counts >= 3) & (self.margins < _WIDEST * self.voxel)
        wider = (self.margins * _GROWTH).clamp_max(_WIDEST * self.voxel)
        self.margins = torch.where(grow, wider, self.margins)
        return bool(grow.any())
