"""Costs between two batches of descriptors, (M, V) and (M, V), as (M,) tensors."""

from torch import Tensor, nn


class SSD(nn.Module):
    """The sum of squared differences."""

    strength = 2.5e5
    """Lambda at `weight` 1, for intensities whose mean is 1."""

    tolerance = 8e-7
    """The mean cost from which lambda falls in inverse proportion, as a least-squares weight does with the noise."""

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        """The cost of each row."""
        return (first - second).square().sum(-1)


class NCC(nn.Module):
    """Negative normalised cross-correlation. An empty descriptor correlates with nothing."""

    strength = 0.75
    """Lambda at `weight` 1."""

    floor = 1e-18
    """Added to the product of the variances."""

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        """The cost of each row."""
        a, b = first - first.mean(-1, keepdim=True), second - second.mean(-1, keepdim=True)
        return -(a * b).sum(-1) * (a.square().sum(-1) * b.square().sum(-1) + self.floor).rsqrt()
