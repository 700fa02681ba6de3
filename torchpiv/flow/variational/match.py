"""A learned data term, which compares constellations particle by particle."""

from pathlib import Path

import torch
from torch import Tensor, nn

from torchpiv.core import Particles, Volume
from torchpiv.flow.variational import weights
from torchpiv.flow.variational.data_term import Expansion
from torchpiv.neighbors import nearest

_SHIPPED = Path(__file__).with_name("learned_match.npz")
_RIVALS, _SEARCH = 3, 9.0  # the particles of the second frame that one may be matched with, within so many voxels


def _scatter(values: Tensor, places: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`values` (N, C) at `places` (N, 3), in cells, shared among their eight nodes: (C, nx, ny, nz)."""
    total = values.new_zeros(values.shape[1], shape[0] * shape[1] * shape[2])
    index, shares = torch.zeros_like(values[:, :1], dtype=torch.long), torch.ones_like(values[:, :1])
    for place, count in zip(places.T, shape, strict=True):
        place = place.clamp(0, count - 1)[:, None]
        low = place.detach().floor().clamp_max(count - 2)
        index = torch.cat([index * count + low.long() + step for step in (0, 1)], 1)
        shares = torch.cat([shares * (low + 1 - place), shares * (place - low)], 1)
    return total.index_add(1, index.flatten(), (values.T[..., None] * shares).flatten(1)).view(-1, *shape)


def _windowed(grid: Tensor, widths: Tensor) -> Tensor:
    """`grid` (C, nx, ny, nz) summed over Gaussian windows of height 1 and these `widths` (3,), in cells."""
    x, y, z = (
        torch.exp(
            -0.5
            * (((steps := torch.arange(count, device=grid.device))[:, None] - steps) / width).square().clamp_max(60)
        )
        for count, width in zip(grid.shape[1:], widths, strict=True)
    )
    return (x @ (y @ grid @ z).flatten(2)).view(grid.shape)


class LearnedMatch(nn.Module):
    """The correlation of two descriptors that have a vertex everywhere, with a learned kernel, window and confidence.

    Such a correlation is a sum over pairs of particles, so the descriptors are never formed, and a particle without a
    partner pulls nowhere. A particle costs `-log(1 + sum of its kernel values)`. The kernel is a mixture of Gaussians
    in the distance, whose heights a small network takes from both intensities. A node sums the costs over a mixture of
    Gaussian windows, and divides by a power of the number of matches in them. Lengths are in voxels.
    """

    reach = 21.0
    """Within which a particle supports a node."""

    def __init__(self) -> None:
        super().__init__()
        with torch.device("cpu"):
            self.log_kernel_widths = nn.Parameter(torch.tensor([1.0, 2.0, 4.0]).log())
            self.log_kernel_heights = nn.Parameter(torch.zeros(3))
            self.judge = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), last := nn.Linear(8, 3, bias=False))
            self.log_window_widths = nn.Parameter(torch.tensor([4.0, 8.0]).log())
            self.log_window_heights = nn.Parameter(torch.tensor([-5.0, -5.0]))
            self.confidence = nn.Parameter(torch.zeros(2))  # the power, and the logarithm of a floor
        nn.init.zeros_(last.weight)

    def forward(self, first: Particles, second: Particles, voxel: float) -> tuple[Tensor, Tensor, Tensor]:
        """Each `first` particle's cost (N,), its gradient (N, 3) in voxels, and a bound (N,) on its curvature."""
        index = nearest(first.positions, second.positions, _RIVALS, _SEARCH * voxel)[0]
        offsets = (first.positions[:, None] - second.positions[index]) / voxel
        own, other = (c.clamp_min(1e-3).log() for c in (first.intensities[:, None], second.intensities[index]))
        looks = torch.stack([(own + other) / 2, (own - other).abs(), own.minimum(other)], 2)
        precisions = torch.exp(-2 * self.log_kernel_widths)
        logs = self.log_kernel_heights + self.judge(looks) - offsets.square().sum(2, keepdim=True) * precisions / 2
        kernel = logs.clamp(-30, 30).exp() * (index >= 0)[..., None]
        total = 1 + kernel.sum((1, 2))
        stiffness = kernel @ precisions / total[:, None]
        return -total.log(), (stiffness[..., None] * offsets).sum(1), stiffness.sum(1)

    def on_grid(
        self, first: Particles, moved: Particles, second: Particles, box: Volume, v: Tensor, voxel: float
    ) -> Expansion:
        """See `DataTerm`."""
        costs, gradients, stiffness = self(moved, second, voxel)
        cell = torch.stack([size / (count - 1) for size, count in zip(box.size, v.shape[1:], strict=True)]).to(v.dtype)
        values = torch.cat([gradients, stiffness[:, None], 1 - costs.exp()[:, None]], 1)
        grid = _scatter(values, (first.positions - box.min.to(v.dtype)) / cell, v.shape[1:])
        heights = self.log_window_heights.exp()
        parts = zip(heights, self.log_window_widths.exp(), strict=True)
        sums = sum((height * _windowed(grid, width * voxel / cell) for height, width in parts), grid.new_zeros(()))
        power, floor = self.confidence
        sums = sums[:4] * (sums[4] / heights.sum() + floor.exp()) ** -power
        return Expansion(costs.detach().mean(), sums[:3] / voxel, sums[3] / voxel**2)

    def save(self, path: Path | str) -> None:
        """Write the weights as plain arrays in an `.npz` file."""
        weights.save(self, path)

    @classmethod
    def load(cls, path: Path | str = _SHIPPED) -> "LearnedMatch":
        """Read weights, by default the package's own. No pickled code is run."""
        return weights.load(path, lambda _: cls())
