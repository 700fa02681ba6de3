"""MART as a reconstruction method: a volume, and the particles that are its peaks."""

from dataclasses import dataclass, replace

from torch import nn

from torchpiv.cameras import Rig
from torchpiv.core import Callback, Particles
from torchpiv.errors import require_count, require_positive
from torchpiv.imaging.exposure import Exposure
from torchpiv.reconstruction.loop import Loop, Reconstruction
from torchpiv.reconstruction.method import ReconstructionMethod
from torchpiv.reconstruction.paper.mart import reconstruct_volume, volume_peaks


@dataclass(frozen=True)
class MARTSettings(ReconstructionMethod):
    """Tomographic reconstruction by MART (Elsinga et al. 2006), the baseline of Lasinger et al., "the paper".

    Attributes:
        iterations: Sweeps over all cameras. The paper gives no number.
        gamma: The exponent of the contrast stretch.
        threshold: The dimmest peak that becomes a particle, as a share of a typical bright voxel.
    """

    iterations: int = 5
    gamma: float = 0.7
    threshold: float = 0.4

    def __post_init__(self) -> None:
        require_count(iterations=self.iterations)
        require_positive(gamma=self.gamma, threshold=self.threshold)

    def start(self, rig: Rig, exposure: Exposure, blobs: nn.Module | None, callback: Callback) -> "TomographicLoop":
        """See `ReconstructionMethod`."""
        return TomographicLoop(rig, exposure, self, blobs, callback)


class TomographicLoop(Loop):
    """Reconstructs the volume once, and keeps it for a dense flow."""

    def __init__(
        self, rig: Rig, exposure: Exposure, settings: MARTSettings, blobs: nn.Module | None, callback: Callback
    ) -> None:
        super().__init__(rig, exposure, blobs, callback)
        self.settings = settings
        self.voxel = rig.voxel
        self._result: Reconstruction | None = None

    def finish(self) -> Reconstruction:
        """Run MART and extract the peaks."""
        if self._result is None:
            voxels = reconstruct_volume(
                self.rig, self.exposure, self.settings.iterations, self.settings.gamma, self.callback
            )
            sample = voxels[:: 1 + len(voxels) // 64]
            typical = float(sample.pow(4).sum() / sample.pow(3).sum().clamp_min(1e-30))  # near a true peak
            peaks = volume_peaks(voxels, self.rig.volume, self.settings.threshold * typical)
            # A peak's height is in the volume's units; one factor fits them all to the images.
            model = self.residuals - self.energy.residuals(peaks.positions, peaks.intensities)
            factor = (model * self.residuals).sum() / model.square().sum().clamp_min(1e-30)
            self.particles = Particles(peaks.positions, peaks.intensities * factor)
            self.end_round(1)
            self._result = replace(self.result(self.particles), voxels=voxels)
        return self._result
