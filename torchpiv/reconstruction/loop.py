"""What all reconstruction methods share: the state between rounds, and the result."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchpiv.cameras import Rig
from torchpiv.core import Event, Particles
from torchpiv.core.events import Callback
from torchpiv.errors import InputError, doubt
from torchpiv.imaging.exposure import Exposure
from torchpiv.imaging.otf import GaussianOTF
from torchpiv.reconstruction.energy import ImageEnergy

_CROWDED = 0.15  # new candidates per particle, in a last round, that mean peaks still meet by chance
_DOUBTFUL = 0.1  # a share of chance matches that is worth a warning


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """The particles of one frame, and how well they explain its images.

    Attributes:
        particles: Those inside the volume, in world units and image counts.
        unexplained: The share of the images' energy above the noise that is left in the residuals.
        rounds: How many rounds it took.
        exposure: The prepared images, with what was estimated from them.
        widths: (K, 2) the final OTF widths in pixels, averaged over the particles.
        modelled: Always True; every frame is fitted with blobs.
        energy: The final image energy, which can render the residuals.
        voxels: MART's intensity volume (X, Y, Z), which spans the volume; None for other methods.
        chance: The estimated share of the particles that are chance matches; None for the published methods.
        residuals: (K, rows, columns) what the model leaves of the energy's images.
    """

    particles: Particles
    unexplained: float
    rounds: int
    exposure: Exposure
    widths: Tensor
    modelled: bool
    energy: ImageEnergy
    voxels: Tensor | None = None
    chance: float | None = None
    residuals: Tensor | None = None


def _require_otf(otf: nn.Module, rig: Rig, dtype: torch.dtype) -> None:
    """Refuse an `otf` whose widths and gains are not of the images' `dtype`, or not one for each view and particle."""
    found = [(tuple(own.shape), own.dtype) for own in otf(rig.probes)]
    views = len(rig), len(rig.probes)
    if found != [((*views, 2), dtype), (views, dtype)]:
        raise InputError(
            f"for {views[1]} positions and {views[0]} cameras, the OTF must return widths {(*views, 2)} and gains "
            f"{views} of {dtype}, not {found}"
        )


class Loop:
    """One frame's particles while they are reconstructed. Intensities are on the exposure's scale.

    A method's `finish` sets `particles`, calls `end_round`, and returns their `result`.

    Attributes:
        voxel: The length in which a variational flow after it measures; None to let that follow the seeding.
    """

    voxel: float | None = None

    def __init__(
        self, rig: Rig, exposure: Exposure, blobs: nn.Module | None, callback: Callback, clipped: Tensor | None = None
    ) -> None:
        if len(exposure.images) != len(rig):
            raise InputError(f"there are {len(rig)} cameras but {len(exposure.images)} images")
        self.rig = rig
        self.exposure = exposure
        self.callback = callback
        blobs = GaussianOTF(exposure.widths, rig.volume) if blobs is None else copy.deepcopy(blobs)
        _require_otf(blobs, rig, exposure.images.dtype)
        self.energy = ImageEnergy(rig, exposure.images, blobs, clipped=clipped)
        self.particles = Particles(rig.probes[:0], exposure.noise[:0])
        self.rounds = self.proposed = 0
        self.pixels = exposure.pixels
        self._noise_energy = float((self.pixels * exposure.noise**2).sum())
        self._signal = 0.0
        self.measure()

    @property
    def drawn(self) -> Particles:
        """All that the model of the images is made of."""
        return self.particles

    def measure(self) -> None:
        """Update `residuals`, `unexplained`, and the `correlation` of neighbouring residual pixels."""
        drawn = self.drawn
        cores = self.energy.cores
        bare = not len(drawn) and self.energy.clipped is None
        self.residuals = cores.nan_to_num() if bare else self.energy.rest(self.energy.spots(drawn))
        self.squares, lagged, left = self._sums(self.residuals)
        self._signal = self._signal or left or 1.0
        self.unexplained = left / self._signal
        self.correlation = lagged / self.squares if self.squares else 0.0

    def _sums(self, residuals: Tensor) -> tuple[float, float, float]:
        """Of the squares, of the products of neighbouring pixels, and the energy that is not noise."""
        flat = residuals.flatten()
        squares = float(flat @ flat)
        lagged = float(flat[1:] @ flat[:-1])
        # Noise cancels from the products of neighbours, so its level need not be known exactly.
        return squares, lagged, max(lagged, (squares - 2 * self._noise_energy) / 2, 0.0)

    def end_round(self, total: int | None, **scalars: float) -> None:
        """Measure, count a round and report."""
        self.measure()
        self.count_round(total, **scalars)

    def count_round(self, total: int | None, **scalars: float) -> None:
        """The same for a round that has been measured."""
        self.rounds += 1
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

    @property
    def overcrowded(self) -> bool:
        """Whether light is left unexplained although peaks still meet in numbers, as they do by chance."""
        return self.unexplained > 0.02 and self.proposed > _CROWDED * len(self.particles) + 100

    def result(self, particles: Particles, chance: float | None = None) -> Reconstruction:
        """The outcome, with a warning if it is doubtful."""
        inside = particles[self.rig.volume.contains(particles.positions)]
        if complaint := self._complaint(len(particles), len(inside), chance):
            doubt(complaint)
        found = Particles(inside.positions, inside.intensities * self.exposure.scale, inside.sizes)
        widths = self.energy.mean_widths(inside.positions)
        figures = found, self.unexplained, self.rounds, self.exposure, widths
        return Reconstruction(*figures, True, self.energy, chance=chance, residuals=self.residuals)

    def _complaint(self, found: int, inside: int, chance: float | None) -> str:
        if self.overcrowded and self.exposure.crowded:
            return (
                f"the reconstruction did not converge ({self.unexplained:.0%} of the images is unexplained, "
                "and peaks still meet by chance), so particles are missing or false: the seeding is too dense "
                "for these cameras, they disagree, or there is clutter; see the report's residuals"
            )
        if not found:
            return "no particles were found: the cameras' peaks meet in the volume no more often than by chance"
        if found > 3 * inside:
            return f"{1 - inside / found:.0%} of the particles found lie just outside the volume: check its limits"
        if chance is not None and chance > _DOUBTFUL:
            return f"about {chance:.0%} of the particles are chance matches; their pairs are surer than they are"
        if self.unexplained > 0.97:
            return f"the particles explain only {max(1 - self.unexplained, 0):.0%} of the images; see the residuals"
        return ""
