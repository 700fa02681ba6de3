"""An experiment's frames, ready to be reconstructed."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from torchpiv.cameras import Rig
from torchpiv.core import Callback, Event
from torchpiv.core.checks import Device
from torchpiv.core.events import ignore
from torchpiv.errors import InputError
from torchpiv.imaging import Exposure, prepare
from torchpiv.imaging.background import static_background
from torchpiv.io import Experiment
from torchpiv.pipeline.pair import Measurement, solve_pair
from torchpiv.pipeline.settings import Settings
from torchpiv.reconstruction.loop import Loop
from torchpiv.reconstruction.methods import start_loop

_BACKGROUND_FRAMES = 9


def usable_device(device: Device) -> torch.device:
    """`device`, if tensors can be put on it."""
    try:
        return (
            torch.ones(1, dtype=torch.float64, device=device).add(1).cpu().new_empty(0, device=device).device
        )
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(
            f"device {device!r} cannot be used ({str(error).splitlines()[0][:120]}); try cpu"
        ) from error


class Recording:
    """What all frames of an experiment share: the rig and the static backgrounds."""

    def __init__(
        self, experiment: Experiment, settings: Settings, device: Device, callback: Callback
    ) -> None:
        self.experiment, self.settings, self.callback = experiment, settings, callback
        self.device = usable_device(device)
        # Spread over the whole recording, so that a frame's result does not depend on which others are run.
        count = len(experiment) if len(experiment) > 2 and settings.images.background is None else 1
        sample = sorted(
            {
                min(1, count - 1),
                *(i * (count - 1) // (_BACKGROUND_FRAMES - 1) for i in range(_BACKGROUND_FRAMES)),
            }
        )
        self.shapes: list[tuple[int, ...]] = []
        self.static = []
        for k in range(len(experiment.cameras)):
            first = experiment.image(k, 0).to(self.device)
            self.shapes.append(tuple(first.shape))
            self.static.append(static_background([first, *(self._image(k, frame) for frame in sample[1:])]))
        try:
            self.rig = Rig(
                experiment.cameras, experiment.volume.to(self.device), self.shapes, experiment.voxel
            )
        except InputError as error:
            raise InputError(f"{experiment.path}: {error}") from error
        callback(Event("setup", 1, 1))

    def _image(self, camera: int, frame: int) -> torch.Tensor:
        image = self.experiment.image(camera, frame)
        if image.shape != self.shapes[camera]:
            raise InputError(
                f"{self.experiment.files[camera][frame]}: has {tuple(image.shape)} rows and columns, but this "
                f"camera's first image has {self.shapes[camera]}; narrow its `images` pattern"
            )
        return image.to(self.device)

    def exposure(self, frame: int) -> Exposure:
        """Read and prepare one frame."""
        images = [self._image(k, frame) for k in range(len(self.rig))]
        try:
            exposure = prepare(images, self.settings.images, self.static)
        except InputError as error:
            names = ", ".join(str(files[frame]) for files in self.experiment.files)
            raise InputError(f"frame {frame} ({names}): {error}") from error
        self.callback(Event("images", 1, 1, {"frame": frame}))
        return exposure

    def start(self, frame: int) -> Loop:
        """A frame's reconstruction, before its first round."""
        return start_loop(self.rig, self.exposure(frame), self.settings.particles, None, self.callback)

    def measurements(self, frames: range) -> Iterator[Measurement]:
        """The flow from each of `frames` to the next. A frame in two pairs is reconstructed once."""
        second = self.start(frames[0])
        for frame in frames[1:]:
            first, second = second, self.start(frame)
            found = solve_pair(first, second, self.experiment.dt * frames.step, self.settings, self.callback)
            yield replace(found, frames=(frame - frames.step, frame))


def select(experiment: Experiment, frames: slice, least: int) -> range:
    """The positions that `frames` picks, of which there must be at least `least`."""
    if frames.step is not None and frames.step < 1:
        raise InputError(f"the step between frames must be at least 1, not {frames.step}")
    chosen = range(len(experiment))[frames]
    if len(chosen) < least:
        remedy = (
            "choose more" if len(experiment) >= least else "`reconstruct` finds the particles of one frame"
        )
        raise InputError(
            f"{experiment.path}: {len(chosen)} of its {len(experiment)} frames are chosen, but at least {least} "
            f"must be; {remedy}"
        )
    return chosen


def measure_sequence(
    experiment: Experiment,
    settings: Settings | None = None,
    frames: slice = slice(None),
    device: Device = "cpu",
    callback: Callback = ignore,
) -> Iterator[Measurement]:
    """The velocity field of each pair of frames, computed as it is asked for.

    `settings` are by default those of the default method with the experiment's own tables applied.
    """
    chosen = select(experiment, frames, 2)
    settings = settings or Settings().updated(experiment.overrides)
    return Recording(experiment, settings, device, callback).measurements(chosen)
