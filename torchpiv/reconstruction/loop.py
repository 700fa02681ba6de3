"""What both reconstruction methods share: the state between rounds, and the result."""

import copy
from dataclasses import dataclass

from torch import Tensor, nn

from torchpiv.cameras import Rig
from torchpiv.core import Event, Particles
from torchpiv.core.events import Callback
from torchpiv.errors import InputError, doubt
from torchpiv.imaging.blobs import GaussianBlobs
from torchpiv.imaging.exposure import Exposure
from torchpiv.reconstruction.energy import ImageEnergy

_CROWDED = 0.15  # new candidates per particle, in a last round, that mean peaks still meet by chance


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """The particles of one frame, and how well they explain its images.

    Attributes:
        particles: Those inside the volume, in world units and image counts.
        unexplained: The share of the images' energy above the noise that is left in the residuals.
        rounds: How many rounds it took.
        exposure: The prepared images, with what was estimated from them.
        widths: (K, 2) the final blob widths in pixels, averaged over the volume.
        modelled: False if blobs did not fit the images, so that the particles are matched peaks.
        energy: The final image energy, which can render the residuals.
        voxels: MART's intensity volume (X, Y, Z), which spans the volume; None for other methods.
    """

    particles: Particles
    unexplained: float
    rounds: int
    exposure: Exposure
    widths: Tensor
    modelled: bool
    energy: ImageEnergy
    voxels: Tensor | None = None


class Loop:
    """One frame's particles while they are reconstructed. Intensities are on the exposure's scale."""

    def __init__(self, rig: Rig, exposure: Exposure, blobs: nn.Module | None, callback: Callback) -> None:
        if len(exposure.images) != len(rig):
            raise InputError(f"there are {len(rig)} cameras but {len(exposure.images)} images")
        self.rig, self.exposure, self.callback = rig, exposure, callback
        blobs = GaussianBlobs(exposure.widths, rig.volume) if blobs is None else copy.deepcopy(blobs)
        self.energy = ImageEnergy(rig, exposure.images, blobs)
        self.particles = Particles(rig.probes[:0], exposure.noise[:0])
        self.rounds = self.proposed = 0
        self.modelled = True
        self.pixels = exposure.pixels
        self._noise_energy = float((self.pixels * exposure.noise**2).sum())
        self._signal = 0.0
        self.measure()

    def measure(self) -> None:
        """Update `residuals`, `unexplained`, and the `correlation` of neighbouring residual pixels."""
        self.residuals = self.energy.residuals(self.particles.positions, self.particles.intensities)
        flat = self.residuals.flatten()
        squares, lagged = float(flat @ flat), float(flat[1:] @ flat[:-1])
        # Noise cancels from the products of neighbours, so its level need not be known exactly.
        left = max(lagged, (squares - 2 * self._noise_energy) / 2, 0.0)
        self._signal = self._signal or left or 1.0
        self.squares, self.unexplained = squares, left / self._signal
        self.correlation = lagged / squares if squares else 0.0

    def end_round(self, total: int | None, **scalars: float) -> None:
        """Count a round, measure and report."""
        self.rounds += 1
        self.measure()
        scalars = {"energy": self.squares} | scalars
        scalars |= {
            "particles": len(self.particles),
            "candidates": self.proposed,
            "unexplained": self.unexplained,
        }
        tensors = {"residuals": self.residuals, "positions": self.particles.positions}
        self.callback(Event("particles", self.rounds, total, scalars, tensors))

    def finish(self) -> Reconstruction:
        """Take the rounds that remain."""
        raise NotImplementedError

    def result(self, particles: Particles) -> Reconstruction:
        """The outcome, with a warning if it is doubtful."""
        inside = particles[self.rig.volume.contains(particles.positions)]
        if not len(inside):
            doubt("no particles were found: check the calibrations, their order, and the volume")
        elif self.unexplained > 0.02 and self.proposed > _CROWDED * len(particles) + 100:
            doubt(
                f"the reconstruction did not converge ({self.unexplained:.0%} of the images is unexplained, "
                "and peaks still meet by chance), so many particles are ghosts: the seeding is too dense "
                "for these cameras, or the calibration is off"
            )
        elif self.unexplained > 0.97 or (not self.modelled and self.exposure.crowded):
            doubt(
                f"the particles explain only {max(1 - self.unexplained, 0):.0%} of the images: check that no "
                "calibrations are swapped, and that the volume covers the lit region"
            )
        widths = self.energy.blobs(self.rig.probes)[0].detach().mean(1)
        found = Particles(inside.positions, inside.intensities * self.exposure.scale)
        return Reconstruction(found, self.unexplained, self.rounds, self.exposure, widths, self.modelled, self.energy)
