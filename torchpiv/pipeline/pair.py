"""Two frames of images to a velocity field."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor, nn

from torchpiv.cameras import Camera, Rig
from torchpiv.core import Callback, Event, FlowField, Volume
from torchpiv.core.events import ignore
from torchpiv.errors import InputError, require_positive
from torchpiv.flow import DenseSettings, FlowEstimate, PairSettings, estimate_flow, volume_flow
from torchpiv.flow.pairing.matcher import Matcher
from torchpiv.flow.variational.sparse import check_landing
from torchpiv.imaging import prepare
from torchpiv.pipeline.settings import Settings
from torchpiv.reconstruction import Reconstruction, self_calibrate
from torchpiv.reconstruction.adaptive.loop import AdaptiveLoop
from torchpiv.reconstruction.loop import Loop
from torchpiv.reconstruction.methods import calibrates, start_loop
from torchpiv.tracking.joint import refine_jointly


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


def solve_pair(
    first: Loop, second: Loop, dt: float, settings: Settings, callback: Callback, matcher: Matcher | None = None
) -> Measurement:
    """Finish both frames' reconstructions, jointly if the method allows, and find the flow.

    A `matcher` brings what is known from the pair before.
    """
    volume, flow = first.rig.volume, settings.flow
    if isinstance(first, AdaptiveLoop) and isinstance(second, AdaptiveLoop) and isinstance(flow, PairSettings):
        matcher = matcher or Matcher(flow, callback)
        a, b = refine_jointly(first, second, matcher)
        estimate = matcher.fit(volume, dt)
    else:
        a, b = first.finish(), second.finish()
        if not isinstance(flow, PairSettings) and not isinstance(first, AdaptiveLoop):
            flow = replace(flow, voxel=flow.voxel or first.rig.voxel)
        if isinstance(flow, DenseSettings) and a.voxels is not None and b.voxels is not None:
            estimate = volume_flow(a.voxels, b.voxels, volume, dt, flow, callback)
            estimate.estimated["landing_miss"] = check_landing(estimate.field, a.particles, b.particles)
        else:
            estimate = estimate_flow(a.particles, b.particles, dt, volume, flow, callback)
    callback(Event("result", 1, 1, flow=estimate.field))
    return Measurement(a, b, estimate)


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
        settings: By default `Settings()`.
        callback: Receives progress.
        blobs: A blob model of your own; see `reconstruct`.
    """
    require_positive(dt=dt)
    settings, shapes = settings or Settings(), [tuple(image.shape) for image in first]
    if shapes != [tuple(image.shape) for image in second]:
        raise InputError("the two frames must hold the same cameras' images, at the same sizes")
    exposures = [prepare(images, settings.images) for images in (first, second)]
    rig = Rig(cameras, volume.to(exposures[0].images.device), shapes)
    if calibrates(settings.particles):
        rig = self_calibrate(rig, exposures, callback).rig
    a, b = (start_loop(rig, exposure, settings.particles, blobs, callback) for exposure in exposures)
    return solve_pair(a, b, dt, settings, callback)
