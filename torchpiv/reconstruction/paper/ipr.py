"""Iterative particle reconstruction (IPR; Wieneke 2013) in the form of Lasinger, Vogel, Pock and Schindler."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from torchpiv.cameras import Rig
from torchpiv.core import Particles
from torchpiv.core.events import Callback
from torchpiv.errors import require_count, require_positive
from torchpiv.imaging.exposure import Exposure
from torchpiv.imaging.peaks import find_peaks
from torchpiv.neighbors.cells import spatial_order
from torchpiv.optim.ipalm import IPALM
from torchpiv.optim.prox import NonNegativeL0
from torchpiv.reconstruction.energy import LocalEnergy
from torchpiv.reconstruction.loop import Loop, Reconstruction
from torchpiv.reconstruction.merging import merge_twins
from torchpiv.reconstruction.method import ReconstructionMethod
from torchpiv.reconstruction.search.proposal import camera_order
from torchpiv.reconstruction.search.triangulation import MARGIN, triangulate

_CONVERGED = 2e-7  # a round's steps end once each changes the energy by less than this share of the initial energy
_CHECK_EVERY = 4  # steps between checks for that, and for particles whose intensity has reached 0


@dataclass(frozen=True)
class IPRSettings(ReconstructionMethod):
    """Iterative particle reconstruction as published. Intensities are in units of a typical peak.

    Attributes:
        rounds: Rounds of triangulation.
        steps: iPALM steps in each round.
        threshold: The lowest peak, theta; raised to 3 standard deviations of the noise if that is more.
        first_tolerance: The largest reprojection error in the first round, epsilon, in pixels.
        last_tolerance: The same in the last round.
        sparsity: The weight of the L0 prior, eta. The paper gives no value.
        test_every: iPALM tests its step lengths on every n-th step; the paper's algorithm has 1.
    """

    rounds: int = 24
    steps: int = 40
    threshold: float = 0.04
    first_tolerance: float = 0.8
    last_tolerance: float = 2.0
    sparsity: float = 0.05
    test_every: int = 4

    def __post_init__(self) -> None:
        require_count(rounds=self.rounds, steps=self.steps, test_every=self.test_every)
        require_positive(
            threshold=self.threshold,
            sparsity=self.sparsity,
            first_tolerance=self.first_tolerance,
            last_tolerance=self.last_tolerance,
        )

    def start(self, rig: Rig, exposure: Exposure, blobs: nn.Module | None, callback: Callback) -> "PublishedLoop":
        """See `ReconstructionMethod`."""
        return PublishedLoop(rig, exposure, self, blobs, callback)


class PublishedLoop(Loop):
    """Candidates from residual peaks, in turn with iPALM on the image energy and its L0 prior."""

    def __init__(
        self, rig: Rig, exposure: Exposure, settings: IPRSettings, blobs: nn.Module | None, callback: Callback
    ) -> None:
        super().__init__(rig, exposure, blobs, callback)
        self.settings = settings
        self.voxel = rig.voxel
        self.negligible = _CONVERGED * float(self.residuals.square().sum())
        self.lipschitz = [1.0, 1.0]  # of the gradients in the positions and in the intensities

    def finish(self) -> Reconstruction:
        """Run all rounds."""
        settings = self.settings
        for done in range(self.rounds, settings.rounds):
            share = done / max(settings.rounds - 1, 1)
            self._minimize(self._propose((1 - share) * settings.first_tolerance + share * settings.last_tolerance))
        return self.result(self.particles)

    def _propose(self, tolerance: float) -> Particles:
        """Every match is a candidate. Each of m that share a reference peak gets `K / (K - 1 + m)` of its height."""
        peaks = find_peaks(self.residuals, (3 * self.exposure.noise).clamp_min(self.settings.threshold))
        pixels = [view.pixels for view in peaks]
        candidates = triangulate(self.rig, pixels, tolerance, camera_order(self.rig, 0), gate=tolerance)
        reference = candidates.peaks[:, 0]
        intensities = peaks[0].heights[reference] * len(self.rig)
        return Particles(candidates.positions, intensities / (len(self.rig) - 1 + reference.bincount()[reference]))

    def _minimize(self, new: Particles) -> None:
        """Add the `new` particles, and take iPALM steps (Pock and Sabach 2016) on positions and intensities."""
        rig = self.rig
        self.proposed = len(new)
        particles = self.particles.joined(new)
        particles = particles[spatial_order(particles.positions)]
        voxels = rig.voxel * torch.eye(3, dtype=torch.float64, device=particles.positions.device)
        local = LocalEnergy(self.energy, particles.positions, voxels)
        moves = particles.intensities.new_zeros(3, len(particles), requires_grad=True)
        intensities = particles.intensities.clone().requires_grad_()
        prior = NonNegativeL0(self.settings.sparsity)
        groups: list[dict[str, Any]] = [
            {"params": [moves], "closure": lambda: local(moves, intensities.detach())},
            {"params": [intensities], "closure": lambda: local(moves.detach(), intensities), "prox": prior.prox},
        ]
        groups = [group | {"lipschitz": start} for group, start in zip(groups, self.lipschitz, strict=True)]
        optimizer = IPALM(groups, test_every=self.settings.test_every)
        energies: list[float] = []
        for step in range(1, self.settings.steps + 1):
            energy = optimizer.step()
            if step % _CHECK_EVERY and step < self.settings.steps:
                continue
            energies.append(float(energy))
            if len(energies) > 1 and abs(energies[-1] - energies[-2]) < _CHECK_EVERY * self.negligible:
                break
            if intensities.count_nonzero() < 0.9 * len(intensities):  # the prior has discarded them
                nonzero = intensities.nonzero()[:, 0]
                local.keep(nonzero)
                moves, intensities = optimizer.keep(nonzero)

        positions = local.positions(moves)
        kept = (intensities > 0) & rig.volume.grown(2 * MARGIN * rig.voxel).contains(positions)
        # Two coincident particles cost eta more than one, but no gradient step can join them.
        self.particles = merge_twins(Particles(positions[kept], intensities.detach()[kept]), rig.voxel)
        self.lipschitz = [group["lipschitz"] for group in optimizer.param_groups]
        self.end_round(
            self.settings.rounds,
            steps=step,
            energy=energies[-1] + float(prior(intensities.detach())),
            backtracks=sum(group["backtracks"] for group in optimizer.param_groups),
            position_step=1 / self.lipschitz[0],
            intensity_step=1 / self.lipschitz[1],
        )
