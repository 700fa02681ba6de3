"""A time-resolved sequence of images in memory to its Lagrangian tracks."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from torchpiv.cameras import Camera
from torchpiv.core import Callback, Particles, Tracks, Volume
from torchpiv.core.checks import as_float
from torchpiv.core.events import ignore
from torchpiv.errors import InputError, doubt, require_positive
from torchpiv.io import Experiment
from torchpiv.pipeline.following import SegmentTracker, blocks_of, segments_of
from torchpiv.pipeline.recording import Recording
from torchpiv.pipeline.settings import Settings


@dataclass(frozen=True, eq=False)
class Tracking:
    """The smoothed `tracks` of all frames, and each frame's `particles`: those on tracks first, in the same order."""

    tracks: Tracks
    particles: list[Particles]


@dataclass(frozen=True, eq=False)
class _HeldExperiment(Experiment):
    frames: Sequence[Sequence[Tensor]] = ()

    def __len__(self) -> int:
        return len(self.frames)

    def image(self, camera: int, frame: int) -> Tensor:
        images = self.frames[frame]
        if len(images) != len(self.cameras) or images[camera].ndim != 2:
            shapes = [tuple(image.shape) for image in images]
            raise InputError(f"images[{frame}] must be {len(self.cameras)} images of rows and columns, not {shapes}")
        return as_float(images[camera]).detach().float().cpu()

    def file(self, camera: int, frame: int) -> Path:
        return Path(f"images[{frame}][{camera}]")


def track_particles(
    images: Sequence[Sequence[Tensor]],
    cameras: Sequence[Camera],
    volume: Volume,
    dt: float = 1.0,
    settings: Settings | None = None,
    callback: Callback = ignore,
) -> Tracking:
    """What `track` finds, for images in memory.

    Args:
        images: For each of three or more evenly spaced frames, one (rows, columns) image for each camera, in counts.
            Frames are taken from it one by one, so it may load them lazily. Their device is used throughout.
        cameras: Two or more.
        volume: Where to look, in the unit of the calibrations.
        dt: Seconds between two frames.
        settings: By default `Settings()`.
        callback: Receives progress.
    """
    require_positive(dt=dt)
    if not len(images) or not len(images[0]) or not isinstance(images[0][0], Tensor):
        raise InputError("images must hold, for each frame, one tensor for each camera")
    settings = settings or Settings()
    experiment = _HeldExperiment(Path("images"), volume, dt, list(cameras), [], frames=images)
    (segment,) = segments_of(experiment, settings, range(len(images)), required=True)
    tracker = SegmentTracker(Recording(experiment, settings, images[0][0].device, callback), segment, 0)
    found = [frame for block in blocks_of(tuple(segment)) for frame in tracker.block(block)]
    for position, note in tracker.notes.items():
        if "failure" in note:
            raise InputError(f"frame {position}: {note['failure']}")
    for frame in found:
        for message in frame.warnings:
            doubt(f"frame {frame.position}: {message}")
    return Tracking(Tracks.joined([frame.tracks for frame in found]), [frame.particles for frame in found])
