"""Two frames of images to a velocity field."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor, nn

from torchpiv.cameras import Camera, Rig
from torchpiv.core import Callback, Event, FlowField, Volume
from torchpiv.core.events import ignore
from torchpiv.errors import InputError, require_positive
from torchpiv.flow import FlowEstimate
from torchpiv.imaging import prepare
from torchpiv.io.walls import require_reach
from torchpiv.pipeline.settings import Settings
from torchpiv.reconstruction import Reconstruction, self_calibrate
from torchpiv.tracking.pair import solve_pair


@dataclass(frozen=True, eq=False)
class Measurement:
    """Both frames' particles and the flow between them. `frames` are their positions in the sequence."""

    first: Reconstruction
    second: Reconstruction
    flow: FlowEstimate
    frames: tuple[int, int] = (0, 1)

    @property
    def field(self) -> FlowField:
        """The velocity."""
        return self.flow.field


def measure(
    first: Sequence[Tensor],
    second: Sequence[Tensor],
    cameras: Sequence[Camera],
    volume: Volume,
    dt: float = 1.0,
    settings: Settings | None = None,
    callback: Callback = ignore,
    blobs: nn.Module | None = None,
) -> Measurement:
    """The velocity field between two frames.

    Args:
        first: The earlier (rows, columns) image of each camera, in counts. Their device is used throughout.
        second: The later ones.
        cameras: Two or more.
        volume: Where to look, in the unit of the calibrations.
        dt: Seconds between the frames.
        settings: By default `Settings()`. They hold the walls, if there are any.
        callback: Receives progress.
        blobs: An optical transfer function of your own; see `reconstruct`.
    """
    require_positive(dt=dt)
    settings, shapes = settings or Settings(), [tuple(image.shape) for image in first]
    if shapes != [tuple(image.shape) for image in second]:
        raise InputError("the two frames must hold the same cameras' images, at the same sizes")
    if settings.walls:
        require_reach(settings.walls, volume)
    earlier = prepare(first, settings.images)
    exposures = [earlier, prepare(second, settings.images, dark=earlier.dark)]
    rig = Rig(cameras, volume.to(exposures[0].images.device), shapes)
    if settings.particles.self_calibrate:
        rig = self_calibrate(rig, exposures, callback).rig
    a, b = (settings.particles.start(rig, exposure, blobs, callback) for exposure in exposures)
    solved = solve_pair(a, b, settings.flow, dt, callback, walls=settings.walls)
    callback(Event("result", 1, 1, flow=solved.flow.field))
    return Measurement(solved.first, solved.second, solved.flow)
