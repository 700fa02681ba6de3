"""Random divergence-free flows."""

import math

import torch
from torch import Tensor

_CHUNK = 8192


class Turbulence:
    """A steady sum of random Fourier modes with a Kolmogorov spectrum. Lengths are in voxels.

    Args:
        speed: The root mean square of each fluctuating component, in voxels a frame.
        largest: The wavelength at which the spectrum peaks.
        smallest: The wavelength at which viscosity has cut it by a factor of e.
        mean: A uniform flow that is added.
        modes: How many waves.
        seed: Of the random numbers.
    """

    def __init__(
        self,
        speed: float = 0.8,
        largest: float = 1200.0,
        smallest: float = 60.0,
        mean: tuple[float, float, float] = (0.6, 0.3, -0.2),
        modes: int = 512,
        seed: int = 0,
    ) -> None:
        generator = torch.Generator().manual_seed(seed)
        heading, other = torch.randn(2, modes, 3, generator=generator, dtype=torch.float64, device="cpu")
        k = (
            2
            * math.pi
            * torch.logspace(-math.log10(2 * largest), -math.log10(smallest / 5), modes, device="cpu").double()
        )
        scaled = k * largest / (2 * math.pi)
        energy = k * scaled**4 / (1 + 12 / 5 * scaled**2) ** (17 / 6) * torch.exp(-k * smallest / (2 * math.pi))
        across = torch.nn.functional.normalize(torch.linalg.cross(heading, other), dim=1)
        self.waves = torch.nn.functional.normalize(heading, dim=1) * k[:, None]
        self.amplitudes = across * (speed * (6 * energy / energy.sum()).sqrt())[:, None]
        self.phases = 2 * math.pi * torch.rand(modes, generator=generator, dtype=torch.float64, device="cpu")
        self.mean = k.new_tensor(mean)

    def __call__(self, points: Tensor) -> Tensor:
        """The velocity (N, 3) at float64 `points` (N, 3)."""
        waves, amplitudes, phases = (t.float() for t in (self.waves, self.amplitudes, self.phases))
        parts = [torch.addmm(phases, chunk, waves.T).cos_() @ amplitudes for chunk in points.float().split(_CHUNK)]
        return torch.cat(parts) + self.mean
