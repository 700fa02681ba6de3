"""An experiment's frames, ready to be reconstructed."""

import math
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchpiv.cameras import Camera, Rig
from torchpiv.core import Callback, Event, Volume
from torchpiv.core.checks import Device
from torchpiv.errors import InputError, QualityWarning, doubt
from torchpiv.imaging import Exposure, prepare
from torchpiv.imaging.background import static_background
from torchpiv.imaging.exposure import Appearance
from torchpiv.imaging.polarity import estimate_polarity
from torchpiv.io import Experiment
from torchpiv.pipeline.campaign import provenance
from torchpiv.pipeline.settings import Settings
from torchpiv.reconstruction.lit import padded
from torchpiv.reconstruction.loop import Loop
from torchpiv.reconstruction.self_calibration.correction import SelfCalibration, self_calibrate
from torchpiv.reconstruction.self_calibration.polarity import agreed_polarity

T = TypeVar("T")
_BACKGROUND_FRAMES = 9
_CALIBRATION_FRAMES = 5
_MASKED = 0.2  # of a camera: a static background that masks more is doubted. Laboratory glare has masked up to 0.03


class Setup(NamedTuple):
    """What was settled for a whole recording, so that a worker or a resumed run does the same.

    Attributes:
        shapes: Rows and columns of each camera's images.
        background_frames: Those that the static backgrounds come from; none if there are none.
        cameras: After self-calibration, or None if that is still to do.
        volume: The experiment's own, or else the lit region; None if that is still to find.
        dark: For each camera, whether its particles are darker than their background; None if that is still to decide.
    """

    shapes: Sequence[Sequence[int]]
    background_frames: Sequence[int]
    cameras: Sequence[Camera] | None
    volume: Volume | None = None
    dark: Sequence[bool] | None = None


def named_device(device: Device) -> torch.device:
    """`device`, if torch knows its name. It need not exist on this machine."""
    try:
        return torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"device {device!r} cannot be used, as torch knows no such name; try cpu or cuda") from error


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
    """What all frames of an experiment share: each camera's polarity, the static backgrounds and the calibrated rig.

    `marks` holds the provenance of each frame that has been read.
    """

    def __init__(
        self, experiment: Experiment, settings: Settings, device: Device, callback: Callback, setup: Setup | None = None
    ) -> None:
        self.experiment = experiment
        self.settings = settings
        self.callback = callback
        self.device = usable_device(device)
        self.shapes = {k: tuple(shape) for k, shape in enumerate(setup.shapes)} if setup else {}
        self.marks: dict[int, str] = {}
        self._prepared: dict[int, Exposure] = {}
        self._held: dict[int, list[Tensor]] = {}  # the background's frames, until their own turn
        frames = setup.background_frames if setup else self._sound_frames()
        self.dark = tuple(setup.dark) if setup and setup.dark else self._polarity(frames or self._sound_frames())
        self.static = [self._static_background(k, frames) for k in self.shapes]
        self.background_frames = list(frames) if any(static is not None for static in self.static) else []
        callback(Event("setup", 1, 1))
        self.calibration: SelfCalibration | None = None
        volume = setup.volume if setup and setup.volume else experiment.volume if experiment.volume_given else None
        self.rig = self._rig(volume or self._lit_volume())
        if setup and setup.cameras is not None:
            self.rig = Rig(setup.cameras, self.rig.volume, self.rig.shapes, self.rig.voxel)
        elif settings.particles.self_calibrate:
            self.calibration = self._calibrate(self.rig)
            self.rig = self.calibration.rig

    @property
    def setup(self) -> Setup:
        """See `Setup`."""
        cameras = [camera for camera in self.rig.cameras if isinstance(camera, Camera)]
        return Setup(self.rig.shapes, self.background_frames, cameras, self.rig.volume.to("cpu"), self.dark)

    def retain(self, frames: Collection[int]) -> None:
        """Free the images that were read for the setup, except those of `frames`, whose turn is to come."""
        self._held = {frame: images for frame, images in self._held.items() if frame in frames}
        self._prepared = {frame: exposure for frame, exposure in self._prepared.items() if frame in frames}

    def _sound_frames(self) -> list[int]:
        """The readable frames among those to take a background from. Reading them settles the shapes."""

        def read(frame: int) -> int:
            self._held[frame] = self._read(frame)
            return frame

        sound = self._usable(read, _spread(len(self.experiment), _BACKGROUND_FRAMES))
        return list(sound) if len(self.experiment) > 2 and self.settings.images.background is None else [next(sound)]

    def _images(self, camera: int, frames: Sequence[int]) -> list[Tensor]:
        return [self._image(camera, frame).to(self.device) for frame in frames]

    def _polarity(self, frames: Sequence[int]) -> tuple[bool, ...]:
        """Whether each camera's particles are dark: as given, as `frames` all show, or as lets the cameras agree."""
        if self.settings.images.dark is not None:
            return (self.settings.images.dark,) * len(self.shapes)
        estimates = [estimate_polarity(self._images(k, frames)) for k in self.shapes]
        guess = tuple(estimate.dark for estimate in estimates)
        if all(estimate.decisive for estimate in estimates) and len(set(guess)) == 1:
            return guess
        read = self._usable(lambda frame: self._held.get(frame) or self._read(frame), _spread(len(self.experiment), 3))
        recorded = [[image.to(self.device) for image in images] for images in zip(*read, strict=True)]
        return agreed_polarity(self._given_rig(self.experiment.volume), recorded, guess)

    def _static_background(self, camera: int, frames: Sequence[int]) -> Tensor | None:
        """One camera's, with a warning if it masks a large share of the pixels that the user's mask has left."""
        images = self._images(camera, frames)
        static = static_background(images, self.dark[camera])
        if static is None:
            return None
        unmasked = images[0].isfinite()
        share = int((static.isnan() & unmasked).count_nonzero()) / int(unmasked.count_nonzero())
        if share > _MASKED:
            doubt(
                f"the static background masks {share:.0%} of camera {camera + 1} as saturated or flickering glare, and "
                f"no particle is seen there; its particles were taken to be {'dark' if self.dark[camera] else 'bright'}"
                ": if they are not, set images.dark, and if there is no such glare, set images.background"
            )
        return static

    def _lit_volume(self) -> Volume:
        """The part of all that the cameras see in which there are particles, with a margin."""
        rig = self._given_rig(self.experiment.volume)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", QualityWarning)  # the calibration in the final volume gives them
            found = self._calibrate(rig)
        if found.lit is None:
            return rig.volume
        # The matches are of the brightest peaks, and the light fades out beyond them.
        return padded(found.lit, 0.1 + 1 / math.sqrt(len(found.positions)), 10 * rig.voxel, rig.volume)

    def _given_rig(self, volume: Volume) -> Rig:
        """The experiment's own cameras, before any correction."""
        experiment = self.experiment
        try:
            return Rig(experiment.cameras, volume.to(self.device), list(self.shapes.values()), experiment.voxel)
        except InputError as error:
            raise InputError(f"{experiment.path}: {error}") from error

    def _rig(self, volume: Volume) -> Rig:
        """`_given_rig`, unless the flow's grid would be too large, which is better refused before the work."""
        rig = self._given_rig(volume)
        try:
            if spacing := self.settings.flow.node_spacing(rig.voxel):
                rig.volume.grid_shape(spacing)
        except InputError as error:
            raise InputError(f"{self.experiment.path}: {error}") from error
        return rig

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

    def _calibrate(self, rig: Rig) -> SelfCalibration:
        exposures = []
        for exposure in self._usable(self._prepare, _spread(len(self.experiment), _CALIBRATION_FRAMES)):
            exposures.append(exposure)
            if exposures[0].crowded:
                break
        return self_calibrate(rig, exposures, self.callback)

    def _image(self, camera: int, frame: int) -> Tensor:
        if frame in self._held:
            return self._held[frame][camera]
        image = self.experiment.image(camera, frame)
        if image.shape != self.shapes.setdefault(camera, tuple(image.shape)):
            raise InputError(
                f"{self.experiment.file(camera, frame)}: has {tuple(image.shape)} rows and columns, but this "
                f"camera's first image has {self.shapes[camera]}; narrow its `images` pattern"
            )
        return image

    def _read(self, frame: int) -> list[Tensor]:
        stamp = provenance.stamp(self.experiment, frame)
        images = [self._image(k, frame) for k in range(len(self.experiment.cameras))]
        self.marks[frame] = f"{stamp} {provenance.of_pixels(images)}"
        return images

    def _prepare(self, frame: int, known: Sequence[Appearance] | None = None) -> Exposure:
        if frame not in self._prepared or known:  # no result may depend on what happens to be at hand
            kept = self._prepared.get(frame)
            images = [
                image.to(self.device)
                for image in (kept and kept.recorded) or self._held.pop(frame, None) or self._read(frame)
            ]
            names = [str(self.experiment.file(k, frame)) for k in range(len(images))]
            self._prepared[frame] = prepare(images, self.settings.images, self.static, names, known, self.dark)
            self.callback(Event("images", 1, 1, {"frame": frame}))
        return self._prepared[frame]

    def start(self, frame: int, exposure: Exposure | None = None, known: Sequence[Appearance] | None = None) -> Loop:
        """A frame's reconstruction, before its first round. Unless its `exposure` is given, that is prepared."""
        exposure = exposure or self._prepare(frame, known)
        self._prepared.pop(frame, None)
        return self.settings.particles.start(self.rig, exposure, None, self.callback)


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
        f"{experiment.path}: the {len(chosen)} chosen of its {len(experiment)} frames hold no pair"
        f"{' without a gap' if experiment.instants else ''}; choose more, or find the particles of single frames "
        "with `reconstruct`"
    )
