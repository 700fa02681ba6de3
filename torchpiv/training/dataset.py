"""Pairs of faulty particle clouds with their true flow."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.core import Particles, Volume
from torchpiv.errors import require_count
from torchpiv.synthetic import Turbulence, degrade
from torchpiv.synthetic.scene import advect

_PROBES = 4000
_INFLOW = 6.0  # voxels seeded beyond each face


class Example(NamedTuple):
    """Two frames in a `volume`, in voxels, and the true `steps` (P, 3) of particles that start at `probes` (P, 3)."""

    first: Particles
    second: Particles
    volume: Volume
    probes: Tensor
    steps: Tensor


@dataclass(frozen=True)
class SceneDataset(torch.utils.data.Dataset[Example]):
    """Examples in random turbulence, each made from its index. A pair of numbers is a range from which each draws.

    Attributes:
        count: How many.
        seed: Datasets with different seeds share no example.
        size: The volume's edges, in voxels.
        density: True particles per voxel.
        smallest: The wavelength at which the flow's spectrum is cut, in voxels.
        ghosts: As a share of the true count.
        ghost_brightness: Relative to true particles.
        missing: The share of true particles that a frame loses.
        noise: The standard deviation of each coordinate, in voxels.
        flicker: The standard deviation of the logarithm of a particle's intensity in one frame.
    """

    count: int = 1000
    seed: int = 0
    size: tuple[int, int, int] = (88, 88, 88)
    density: tuple[float, float] = (2.2e-4, 4.5e-4)
    smallest: tuple[float, float] = (30.0, 70.0)
    ghosts: tuple[float, float] = (0.0, 1.0)
    ghost_brightness: tuple[float, float] = (0.4, 1.0)
    missing: tuple[float, float] = (0.0, 0.2)
    noise: tuple[float, float] = (0.0, 0.2)
    flicker: tuple[float, float] = (0.0, 0.3)

    def __post_init__(self) -> None:
        require_count(count=self.count)

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Example:
        seed = hash((self.seed, range(self.count)[index])) % 2**63
        with torch.device("cpu"), torch.random.fork_rng(devices=()):
            torch.default_generator.manual_seed(seed)
            ranges = (
                self.density,
                self.smallest,
                self.ghosts,
                self.ghost_brightness,
                self.missing,
                self.noise,
                self.flicker,
            )
            density, smallest, ghosts, brightness, missing, noise, flicker = (
                low + (high - low) * float(torch.rand(())) for low, high in ranges
            )
            volume, flow = Volume([0, 0, 0], self.size, "voxel"), Turbulence(smallest=smallest, seed=seed)
            seeded = volume.grown(_INFLOW)
            start = seeded.min + seeded.size * torch.rand(round(density * float(seeded.size.prod())), 3)
            peaks, frames = 0.3 + 0.7 * torch.rand(len(start), dtype=start.dtype), []
            for positions in (start, advect(flow, start, 1.0)):
                true = Particles(positions, peaks * torch.exp(flicker * torch.randn_like(peaks)))
                frames.append(degrade(true[volume.contains(positions)], volume, ghosts, missing, noise, brightness))
            probes = volume.size * torch.rand(_PROBES, 3)
            return Example(frames[0], frames[1], volume, probes, advect(flow, probes, 1.0) - probes)
