"""The smoothness prior of the velocity field: a Gaussian process with a few free numbers."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Prior:
    """Independent layers of eddies, each twice the size of the one before, plus measurement noise.

    Layer j is the curl of a vector potential, plus the gradient of a scalar one, whose correlation is
    `exp(-r^2 / (2 l^2))` with `l = length * 2^j`. Together the layers can follow any smooth spectrum.

    Attributes:
        length: The smallest l, in world units.
        variances: Each layer's variance of one displacement component.
        noise: The variance of a pair's measured displacement along x, y and z.
        compressibility: 0 for a divergence-free field, up to 1 for three unrelated components.
    """

    length: float
    variances: tuple[float, ...]
    noise: tuple[float, float, float]
    compressibility: float = 0.0

    @property
    def lengths(self) -> list[float]:
        """The l of each layer."""
        return [self.length * 2**j for j in range(len(self.variances))]

    @property
    def potential_share(self) -> float:
        """The share of the variance that is curl-free."""
        return self.compressibility / 3

    def noisier(self, variance: float) -> "Prior":
        """The same prior with `variance` added to the noise."""
        x, y, z = self.noise
        return replace(self, noise=(x + variance, y + variance, z + variance))

    def covariance(self, offsets: Tensor) -> Tensor:
        """The covariance (..., 3, 3) of the true displacements at two points `offsets` (..., 3) apart."""
        squares, share = offsets.square().sum(-1), self.potential_share
        isotropic = along = torch.zeros_like(squares)
        for length, variance in zip(self.lengths, self.variances, strict=True):
            x = squares / (2 * length**2)
            value = variance * torch.exp(-x)
            isotropic = isotropic + value * (1 - (1 - share) * x)
            along = along + value * (1 - 3 * share) / (2 * length**2)
        outer = offsets[..., :, None] * offsets[..., None, :]
        return along[..., None, None] * outer + torch.diag_embed(isotropic[..., None].expand_as(offsets))
