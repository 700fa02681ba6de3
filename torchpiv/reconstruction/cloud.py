"""Particles during reconstruction, with the shapes of their images."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchpiv.core import Particles

GAIN, WIDE, TALL, SLANT, RIGHT, DOWN, SHAPE_TERMS = range(7)  # the rows of a particle's image shapes


class Cloud(Particles):
    """`Particles` with the deviations of their images from the optical transfer function (OTF).

    Attributes:
        decoy: (N,) True for those that were triangulated with displaced cameras, and so are known to be ghosts.
        shapes: (N, 6, K) for each view: by what share it is brighter than the particle's intensity; by how much the
            logarithms of both widths exceed the OTF's; the same for the slant; and how many pixels right of and
            below its projection the particle image lies. None while all particle images follow the OTF.
    """

    def __init__(
        self, positions: Tensor, intensities: Tensor, decoy: Tensor | None = None, shapes: Tensor | None = None
    ) -> None:
        super().__init__(positions, intensities)
        self.decoy = torch.zeros_like(intensities, dtype=torch.bool) if decoy is None else decoy
        self.shapes = shapes

    def _columns(self) -> tuple[Tensor | None, ...]:
        return self.positions, self.intensities, self.decoy, self.shapes

    columns = _columns

    def changed(self, **columns: Any) -> Cloud:
        """A copy with some of the constructor's arguments replaced."""
        own: dict[str, Any] = dict(zip(("positions", "intensities", "decoy", "shapes"), self.columns(), strict=True))
        return Cloud(**own | columns)

    def shaped_like(self, other: Cloud) -> Cloud:
        """A copy that has `shapes` if and only if the `other` has, so that the two can be joined."""
        if other.shapes is None:
            return self.changed(shapes=None)
        zeros = other.shapes.new_zeros(len(self), *other.shapes.shape[1:])
        return self.changed(shapes=zeros) if self.shapes is None else self

    @property
    def relative_width(self) -> Tensor:
        """(N,) how many times wider than the OTF each particle's images are."""
        if self.shapes is None:
            return torch.ones_like(self.intensities)
        return self.shapes[:, WIDE : TALL + 1].mean((1, 2)).exp()
