"""What counts as a particle in one round. Intensities are in typical particles."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchpiv.core.parts import Part


@dataclass(eq=False)
class Thresholds(Part):
    """One level, from 1 downwards, to which the lowest peak, the intensity cut and the sparsity penalty are tied.

    While much of the images is unexplained the level is high, so that only strong evidence counts and ghosts
    lose their light. It falls with the residual, and dim particles are then admitted.

    Attributes:
        per_residual: The level, in root mean square residuals. At 5 it leaves 1 once 96% of the light is explained.
        lowest: The lowest level. Below it, the OTF's own misfit would be taken for particles.
        descent: The factor on the level after a round that found little.
        cut: The dimmest particle, as a share of the level.
        significance: The same in standard errors of an intensity. Noise does not reach 5 at any of a million places.
        per_ghost: The level is not lowered below this times the ghost fraction, or ghosts would explain the images.
    """

    per_residual: float = 5.0
    lowest: float = 0.1
    descent: float = 0.6
    cut: float = 0.2
    significance: float = 5.0
    per_ghost: float = 3.0

    def forward(self, misfit: float, ceiling: float = 1.0) -> float:
        """The level for a `FrameFit.misfit`, up to a `ceiling`."""
        return max(self.lowest, min(ceiling, self.per_residual * math.sqrt(misfit)))

    def dimmest(self, level: float, noise: Tensor, width: float) -> float:
        """The lowest intensity to keep, in K images with this `noise` (K,) and particle images of `width` pixels."""
        standard_error = float(noise.square().mean().sqrt()) / (width * math.sqrt(math.pi * len(noise)))
        return max(self.cut * level, self.significance * standard_error)

    def lowered(self, level: float, intensities: Tensor, cut: float, misfit: float, ghosts: float) -> float | None:
        """The level to go on at after a round that found little; None if no lower one is worth trying.

        If the `intensities` (N,) tail off towards the `cut`, the tracers have been found. The residual is then dust and
        misfit, and the level stays the further above it, the fewer particles lie in the octave near the cut.
        """
        half_octaves = (2 * (intensities / cut).log2()).clamp_min(0).long().bincount(minlength=3)
        octaves = half_octaves[1:-1] + half_octaves[2:]
        decline = float(octaves.max() / (octaves[0] + 1))
        dust = math.sqrt(misfit) * max(1, math.log(decline) / 2) if decline > 2 else 0
        lower = max(self.descent * level, self.lowest, dust, self.per_ghost * ghosts)
        return lower if lower < 0.9 * level else None
