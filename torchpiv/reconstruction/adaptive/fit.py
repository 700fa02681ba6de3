"""One frame's particles and how well they fit its images. This is what each part of the default method is given."""

import math
from copy import copy

import torch
from torch import Tensor, nn

from torchpiv.cameras import Rig
from torchpiv.core import Callback, Volume
from torchpiv.imaging.exposure import Exposure
from torchpiv.imaging.otf import LensOTF
from torchpiv.imaging.tiles import spread
from torchpiv.reconstruction.adaptive.decoys import ghost_fraction
from torchpiv.reconstruction.adaptive.region import search_region
from torchpiv.reconstruction.adaptive.state import Snapshot, State
from torchpiv.reconstruction.adaptive.thresholds import Thresholds
from torchpiv.reconstruction.adaptive.whitening import Whitening
from torchpiv.reconstruction.cloud import Cloud
from torchpiv.reconstruction.loop import Loop
from torchpiv.reconstruction.search.decoys import decoy_shifts


class FrameFit(Loop):
    """A `Loop` whose particles are fitted together with decoys, which show how many of them are ghosts.

    Attributes:
        rig, exposure: The cameras and the prepared images.
        energy: The `ImageEnergy`; its `blobs` are the optical transfer function (OTF).
        particles, decoys: As they stand. Intensities are in typical particles.
        residuals: (K, rows, columns) what both leave of the images.
        unexplained: The share of the images' energy that is in those.
        misfit: The same with residuals clipped at a typical particle's peak, so that no single bright one decides it.
        whitening: The residuals' filter and local variance.
        state: All else that the rounds have found out.
        width: The OTF's mean standard deviation, in pixels.
        to_pixels: (3, 3) takes positions to coordinates in which distances are in pixels.
        lens: The OTF, if it is the package's own and so may be calibrated.
    """

    particles: Cloud

    def __init__(
        self, rig: Rig, exposure: Exposure, otf: nn.Module | None, thresholds: Thresholds, callback: Callback
    ) -> None:
        margins = rig.volume.size.new_full((2, 3), 2 * rig.voxel)
        self.state = State(margins, exposure.noise.new_zeros(len(rig), 1, 1))
        self.thresholds = thresholds
        self.decoys = Cloud(rig.probes[:0], exposure.noise[:0])
        model = LensOTF(exposure.widths, rig.volume) if otf is None else otf
        super().__init__(rig, exposure, model, callback, exposure.clipped)
        self.lens = self.energy.blobs if otf is None and isinstance(self.energy.blobs, LensOTF) else None
        self.energy.decoy_shifts = decoy_shifts(rig, self.width)
        self.to_pixels = torch.linalg.cholesky(rig.metric / len(rig))
        self.initial_squares = self.clipped_squares
        self.hold(self.decoys)

    @property
    def drawn(self) -> Cloud:
        """The particles and the decoys."""
        return self.particles.joined(self.decoys) if len(self.decoys) else self.particles

    @property
    def level(self) -> float:
        """That of the next round's `Thresholds`."""
        return self.thresholds(self.misfit, self.state.ceiling)

    @property
    def region(self) -> Volume:
        """Where particles are sought."""
        return search_region(self.rig.volume, self.state.margins)

    @property
    def ghost_fraction(self) -> float:
        """The share of the `particles` that are ghosts, by the count of the decoys."""
        return ghost_fraction(len(self.particles), len(self.decoys), self.state.stride)

    def hold(self, cloud: Cloud) -> None:
        """Make a `cloud` the particles and the decoys. The residuals follow at the next `measure`."""
        self.particles = cloud[~cloud.decoy]
        self.decoys = cloud[cloud.decoy]

    def measure(self) -> None:
        """See `Loop`."""
        super().measure()
        clipped = self.residuals.clamp(-1, 1)
        self.clipped_squares, _, left = self._sums(clipped)
        self.misfit = left / self._signal
        self.width = float(self.energy.mean_widths(self.particles.positions).mean())
        spread = 0.0 if self.decoys.shapes is None else self.state.spread.shape
        self.whitening = Whitening(
            self.exposure, self.residuals, self.exposure.correlation(clipped), self.width, spread
        )
        self.energy.sharpen = self.whitening.sharpen

    def snapshot(self) -> Snapshot:
        """The frame as it stands."""
        otf = {name: value.clone() for name, value in self.energy.blobs.state_dict().items()}
        self.state.rounds = self.rounds
        return Snapshot(self.drawn, otf, copy(self.state), self.misfit)

    def restore(self, snapshot: Snapshot) -> None:
        """Go on from a `snapshot`."""
        energy = self.energy
        energy.blobs.load_state_dict(snapshot.otf)
        self.state = copy(snapshot.state)
        self.rounds = self.state.rounds
        self.proposed = self.state.history[-1].proposed if self.state.history else 0
        self.hold(snapshot.cloud)
        energy.images = self.exposure.images - self.background_images(self.state.background)
        energy.held_skirts = None
        if (halos := getattr(energy.blobs, "skirts", None)) is not None and halos.any():
            energy.held_skirts = energy.images - halos[:, None, None] * energy.skirt_light(energy.spots(self.drawn))
        self.measure()

    def background_images(self, values: Tensor) -> Tensor:
        """Tiles' `values` (K, n, m) at every pixel; a single tile broadcasts."""
        if math.prod(values.shape[1:]) == 1:
            return values
        return torch.stack([spread(own, self.exposure.images.shape[1:]) for own in values])
