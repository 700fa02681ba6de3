"""What counts as a peak, a particle or a twin in one round. Intensities are in typical particles."""

import math
from typing import NamedTuple

from torch import Tensor

from torchpiv.imaging.exposure import Exposure
from torchpiv.reconstruction.adaptive.refinement import Sparsity

DESCENT = 0.6  # the factor on the level after a round that found little
_LOWEST_LEVEL = 0.1  # lower, and the model's own misfit would be taken for particles
_PER_RESIDUAL = 5.0  # the level, in root mean square residuals: it leaves 1 once 96% of the light is explained
_WORTH_DESCENDING = 0.9  # a level above this share of the last would find nothing new

# These are shares of the level.
_CUT = 0.2  # below it, a particle has lost its peaks to rivals
_STARVED = 0.1 * _CUT  # too faint to be half of a particle, so not worth merging
_SPARSITY, _KNEE = 0.12, 0.4  # enough to starve a ghost within a round, while a true particle stays above the cut
_PEAK = 0.08  # at first, ghosts hold much of a missing particle's light
_LATE_PEAK = 0.2  # is added as the level falls below a half: a peak far below the cut is then only misfit

_SIGNIFICANT = 5.0  # standard errors of an intensity, which noise does not reach at any of a million places
_TWINS, _EARLY_TWINS = 0.85, 0.5  # blob widths within which two blobs are one, and more while they are poorly placed
_IN_PLANE = (2 / 3) ** 0.5  # of a distance in space that shows in an image
_OCTAVES = 8  # of intensity above the cut, in which the tracers are sought
_TAILED_OFF = 0.5  # of the fullest octave


class Thresholds(NamedTuple):
    """All follow the `level`, for blobs of standard deviation `width` pixels.

    The level is 1 while much of the images is unexplained, so that only strong evidence counts and ghosts starve.
    It falls with the residual, and dim particles are then admitted.
    """

    level: float
    width: float

    @classmethod
    def of(cls, unexplained: float, ceiling: float, width: float) -> "Thresholds":
        """For that share of `unexplained` energy, and a level of at most `ceiling`."""
        return cls(max(_LOWEST_LEVEL, min(ceiling, _PER_RESIDUAL * math.sqrt(unexplained))), width)

    @property
    def peak(self) -> float:
        """The lowest peak that is triangulated."""
        return self.level * (_PEAK + _LATE_PEAK * max(0, 1 - 2 * self.level))

    @property
    def starved(self) -> float:
        """The dimmest intensity that may still be part of a particle."""
        return _STARVED * self.level

    def sparsity(self, rivalry: float) -> Sparsity:
        """The penalty on intensities. `rivalry`, from 0 to 1, says how well ghosts can hide in overlapping blobs."""
        return Sparsity(_SPARSITY * self.level * (1 + rivalry), _KNEE * self.level)

    def cut(self, exposure: Exposure) -> float:
        """The dimmest intensity to keep: clear of both the residual and the noise."""
        noise = float(exposure.noise.square().mean().sqrt())
        standard_error = noise / (self.width * math.sqrt(math.pi * len(exposure.images)))
        return max(_CUT * self.level, _SIGNIFICANT * standard_error)

    def twins(self, misshapen: float) -> float:
        """The pixels within which two particles are one. `misshapen` blobs, from 0 to 1, add up to a width."""
        return self.width * (_TWINS + _EARLY_TWINS * self.level + misshapen) * _IN_PLANE


def lowered(level: float, intensities: Tensor, cut: float, unexplained: float, varied: bool) -> float | None:
    """The level to go on at after a round that found little; None if none is worth trying.

    Once the `intensities` (N,) tail off towards the `cut`, what is lost in the unexplained light is dust. Unless
    particles are `varied`, anything dimmer then only patches up the blob model.
    """
    octaves = (intensities / cut).log2()
    counts = [int(((octaves > low / 2) & (octaves < low / 2 + 1)).sum()) for low in range(1, 2 * _OCTAVES)]
    dust = (math.sqrt(unexplained) if varied else level) * (counts[0] < _TAILED_OFF * max(counts))
    lower = max(DESCENT * level, _LOWEST_LEVEL, dust)
    return lower if lower < _WORTH_DESCENDING * level else None
