"""Images to particles, by any method."""

from collections.abc import Sequence

from torch import Tensor, nn

from torchpiv.cameras import Camera, Rig
from torchpiv.core import Callback, Volume
from torchpiv.core.events import ignore
from torchpiv.imaging.exposure import Exposure, ImageSettings, prepare
from torchpiv.reconstruction.adaptive.loop import AdaptiveLoop
from torchpiv.reconstruction.loop import Loop, Reconstruction
from torchpiv.reconstruction.paper.ipr import PublishedLoop
from torchpiv.reconstruction.paper.tomographic import TomographicLoop
from torchpiv.reconstruction.self_calibration.correction import self_calibrate
from torchpiv.reconstruction.settings import AdaptiveSettings, IPRSettings, MARTSettings

ParticleSettings = AdaptiveSettings | IPRSettings | MARTSettings


def start_loop(
    rig: Rig, exposure: Exposure, settings: ParticleSettings, blobs: nn.Module | None, callback: Callback
) -> Loop:
    """The loop that the type of `settings` chooses."""
    if isinstance(settings, IPRSettings):
        return PublishedLoop(rig, exposure, settings, blobs, callback)
    if isinstance(settings, MARTSettings):
        return TomographicLoop(rig, exposure, settings, blobs, callback)
    return AdaptiveLoop(rig, exposure, settings, blobs, callback)


def calibrates(settings: ParticleSettings) -> bool:
    """Whether these settings ask for self-calibration."""
    return isinstance(settings, AdaptiveSettings) and settings.self_calibrate


def reconstruct(
    images: Sequence[Tensor],
    cameras: Sequence[Camera],
    volume: Volume,
    settings: ParticleSettings | None = None,
    *,
    image_settings: ImageSettings | None = None,
    blobs: nn.Module | None = None,
    callback: Callback = ignore,
) -> Reconstruction:
    """The particles that one instant's images show.

    Args:
        images: One (rows, columns) image for each camera, in counts. Their device is used throughout.
        cameras: Two or more.
        volume: Where to look, in the unit of the calibrations.
        settings: Their type chooses the method; by default `AdaptiveSettings()`.
        image_settings: What not to estimate from the images.
        blobs: A module that maps positions (N, 3) to blob widths (K, N, 2) and gains (K, N).
        callback: Receives progress.
    """
    exposure = prepare(images, image_settings)
    rig = Rig(cameras, volume.to(exposure.images.device), [image.shape for image in images])
    settings = settings or AdaptiveSettings()
    if calibrates(settings):
        rig = self_calibrate(rig, [exposure], callback).rig
    return start_loop(rig, exposure, settings, blobs, callback).finish()
