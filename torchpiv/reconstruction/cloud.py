"""Particles while they are reconstructed."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpiv.core import Particles

GAIN, WIDE, TALL, SLANT, RIGHT, DOWN, LOOKS = range(7)  # the rows of a particle's looks


class Cloud(Particles):
    """`Particles` with what sets each apart from the blob model.

    Attributes:
        decoy: (N,) True for those that were matched under displaced cameras, and so by chance.
        looks: (N, 6, K) for each view: by what share it is brighter than the particle's intensity; by how much the
            logarithms of both widths exceed the model's; the same for the slant; and how many pixels right of and
            below its place the blob lies. None while all blobs are alike.
    """

    def __init__(
        self, positions: Tensor, intensities: Tensor, decoy: Tensor | None = None, looks: Tensor | None = None
    ) -> None:
        super().__init__(positions, intensities)
        self.decoy = torch.zeros_like(intensities, dtype=torch.bool) if decoy is None else decoy
        self.looks = looks

    def _columns(self) -> tuple[Tensor | None, ...]:
        return self.positions, self.intensities, self.decoy, self.looks

    def changed(self, **columns: Tensor | None) -> Cloud:
        """A copy with some of the constructor's arguments replaced."""
        own = dict(zip(("positions", "intensities", "decoy", "looks"), self._columns(), strict=True))
        return Cloud(**own | columns)  # type: ignore[arg-type]

    def looking_like(self, other: Cloud) -> Cloud:
        """A copy that has looks just if the `other` has, so that the two can be joined."""
        if other.looks is None or self.looks is None:
            return self.changed(
                looks=None if other.looks is None else other.looks.new_zeros(len(self), *other.looks.shape[1:])
            )
        return self

    @property
    def swelling(self) -> Tensor:
        """(N,) how many times wider than the model's each particle's blobs are."""
        if self.looks is None:
            return torch.ones_like(self.intensities)
        return self.looks[:, WIDE : TALL + 1].mean((1, 2)).exp()
