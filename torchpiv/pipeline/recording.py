"""An experiment's frames, ready to be reconstructed."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import starmap
from typing import TypeVar

import torch
from torch import Tensor

from torchpiv.cameras import Rig
from torchpiv.core import Callback, Event
from torchpiv.core.checks import Device
from torchpiv.core.events import ignore
from torchpiv.errors import InputError
from torchpiv.flow import PairSettings
from torchpiv.imaging import Exposure, prepare
from torchpiv.imaging.background import static_background
from torchpiv.io import Experiment
from torchpiv.pipeline.pair import Measurement, solve_pair
from torchpiv.pipeline.settings import Settings
from torchpiv.reconstruction.loop import Loop
from torchpiv.reconstruction.methods import calibrates, start_loop
from torchpiv.reconstruction.self_calibration import SelfCalibration, self_calibrate

T = TypeVar("T")
_BACKGROUND_FRAMES, _CALIBRATION_FRAMES = 9, 5
_KEPT = 4  # frames ahead that stay in memory, for a stride


def usable_device(device: Device) -> torch.device:
    """`device`, if tensors can be put on it."""
    try:
        return torch.ones(1, dtype=torch.float64, device=device).add(1).cpu().new_empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"device {device!r} cannot be used ({str(error).splitlines()[0][:120]}); try cpu") from error


def _spread(count: int, most: int) -> list[int]:
    """Up to `most` positions from all over a recording, so that no result depends on which frames are run."""
    return sorted({i * (count - 1) // (most - 1) for i in range(most)})


class Recording:
    """What all frames of an experiment share: the static backgrounds and the calibrated rig."""

    def __init__(self, experiment: Experiment, settings: Settings, device: Device, callback: Callback) -> None:
        self.experiment, self.settings, self.callback = experiment, settings, callback
        self.device = usable_device(device)
        self.shapes: dict[int, tuple[int, ...]] = {}
        self._prepared: dict[int, Exposure] = {}
        count = len(experiment) if len(experiment) > 2 and settings.images.background is None else 1
        self.static = [self._static(k, _spread(count, _BACKGROUND_FRAMES)) for k in range(len(experiment.cameras))]
        try:
            self.rig = Rig(
                experiment.cameras,
                experiment.volume.to(self.device),
                list(self.shapes.values()),
                experiment.voxel,
            )
            flow = settings.flow
            if isinstance(flow, PairSettings):  # refuse an oversized grid before the work, not after it
                self.rig.volume.grid_shape(flow.grid_spacing or float(self.rig.volume.size.max()))
            else:
                self.rig.volume.grid_shape(flow.grid_step * (flow.voxel or self.rig.voxel))
        except InputError as error:
            raise InputError(f"{experiment.path}: {error}") from error
        callback(Event("setup", 1, 1))
        self.calibration = self._calibrate() if calibrates(settings.particles) else None
        self.rig = self.calibration.rig if self.calibration else self.rig

    def _usable(self, read: Callable[[int], T], frames: list[int]) -> Iterator[T]:
        """What `read` makes of each of `frames` that is sound. A bad one is reported when its own turn comes."""
        failures = []
        for frame in frames:
            try:
                yield read(frame)
            except InputError as error:
                failures.append(error)
        if len(failures) == len(frames):
            raise failures[0]

    def _static(self, camera: int, frames: list[int]) -> Tensor | None:
        frames = frames if len(frames) > 1 else list(range(min(len(self.experiment), 2)))
        return static_background(list(self._usable(partial(self._image, camera), frames)))

    def _calibrate(self) -> SelfCalibration:
        exposures = []
        for exposure in self._usable(self._prepare, _spread(len(self.experiment), _CALIBRATION_FRAMES)):
            exposures.append(exposure)
            if exposures[0].crowded:
                break
        return self_calibrate(self.rig, exposures, self.callback)

    def _image(self, camera: int, frame: int) -> Tensor:
        image = self.experiment.image(camera, frame)
        if image.shape != self.shapes.setdefault(camera, tuple(image.shape)):
            raise InputError(
                f"{self.experiment.file(camera, frame)}: has {tuple(image.shape)} rows and columns, but this "
                f"camera's first image has {self.shapes[camera]}; narrow its `images` pattern"
            )
        return image.to(self.device)

    def _prepare(self, frame: int) -> Exposure:
        if frame not in self._prepared:
            images = [self._image(k, frame) for k in range(len(self.static))]
            names = [str(self.experiment.file(k, frame)) for k in range(len(images))]
            self._prepared[frame] = prepare(images, self.settings.images, self.static, names)
            self.callback(Event("images", 1, 1, {"frame": frame}))
        return self._prepared[frame]

    def start(self, frame: int) -> Loop:
        """A frame's reconstruction, before its first round."""
        exposure = self._prepare(frame)
        del self._prepared[frame]
        return start_loop(self.rig, exposure, self.settings.particles, None, self.callback)


class PairSolver:
    """Solves pairs of a recording in turn. A frame in two of them is reconstructed once; all share one grid."""

    def __init__(self, recording: Recording, grid_spacing: float | None = None) -> None:
        self.recording, self.grid_spacing = recording, grid_spacing
        self._loops: dict[int, Loop] = {}

    def __call__(self, first: int, second: int) -> Measurement:
        """The flow between two frames."""
        recording, settings = self.recording, self.recording.settings
        a = self._loops.get(first) or recording.start(first)
        self._loops = {frame: loop for frame, loop in self._loops.items() if first < frame <= first + _KEPT}
        b = self._loops[second] = recording.start(second)
        if isinstance(settings.flow, PairSettings):
            settings = replace(
                settings,
                flow=replace(settings.flow, grid_spacing=settings.flow.grid_spacing or self.grid_spacing),
            )
        found = solve_pair(a, b, recording.experiment.interval(first, second), settings, recording.callback)
        if isinstance(spacing := found.flow.estimated.get("grid_spacing"), float):
            self.grid_spacing = spacing
        return replace(found, frames=(first, second))


def select_frames(experiment: Experiment, frames: slice) -> range:
    """The positions that `frames` picks, of which there must be some."""
    if frames.step is not None and frames.step < 1:
        raise InputError(f"the step between frames must be at least 1, not {frames.step}")
    chosen = range(len(experiment))[frames]
    if not chosen:
        raise InputError(f"{experiment.path}: none of its {len(experiment)} frames is chosen; they count from 0")
    return chosen


def select_pairs(experiment: Experiment, frames: slice) -> list[tuple[int, int]]:
    """The pairs within `frames`, of which there must be some."""
    chosen = select_frames(experiment, frames)
    if pairs := experiment.pairs(chosen):
        return pairs
    raise InputError(
        f"{experiment.path}: the {len(chosen)} chosen of its {len(experiment)} frames hold no pair; choose "
        "more, or find the particles of single frames with `reconstruct`"
    )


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
    pairs = select_pairs(experiment, frames)
    settings = settings or Settings().updated(experiment.overrides)
    return starmap(PairSolver(Recording(experiment, settings, device, callback)), pairs)
