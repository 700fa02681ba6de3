"""Images to particles, by any method."""

from collections.abc import Sequence

from torch import Tensor, nn

from torchpiv.cameras import Camera, Rig
from torchpiv.core import Callback, Volume
from torchpiv.core.events import ignore
from torchpiv.imaging.exposure import ImageSettings, prepare
from torchpiv.reconstruction.adaptive.loop import AdaptiveSettings
from torchpiv.reconstruction.loop import Reconstruction
from torchpiv.reconstruction.method import ReconstructionMethod
from torchpiv.reconstruction.self_calibration.correction import self_calibrate


def reconstruct(
    images: Sequence[Tensor],
    cameras: Sequence[Camera],
    volume: Volume,
    settings: ReconstructionMethod | None = None,
    *,
    image_settings: ImageSettings | None = None,
    blobs: nn.Module | None = None,
    callback: Callback = ignore,
) -> Reconstruction:
    """The particles that one frame's images show.

    Args:
        images: One (rows, columns) image for each camera, in counts. Their device is used throughout.
        cameras: Two or more.
        volume: Where to look, in the unit of the calibrations.
        settings: The method; by default `AdaptiveSettings()`.
        image_settings: Values to use instead of estimates from the images.
        blobs: An optical transfer function: a module from positions (N, 3) to widths (K, N, 2) and gains (K, N).
        callback: Receives progress.
    """
    exposure = prepare(images, image_settings)
    rig = Rig(cameras, volume.to(exposure.images.device), [image.shape for image in images])
    settings = settings or AdaptiveSettings()
    if settings.self_calibrate:
        rig = self_calibrate(rig, [exposure], callback).rig
    return settings.start(rig, exposure, blobs, callback).finish()
