"""Digests that tell which inputs a result came from."""

import hashlib
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path

from torch import Tensor, nn

from torchpiv.errors import InputError
from torchpiv.io import Experiment


def digest(*facts: object) -> str:
    """Of values whose `repr` says all about them."""
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def of_files(paths: Iterable[Path]) -> str:
    """Of the files' content."""
    parts = []
    for path in paths:
        try:
            with path.open("rb") as file:
                parts.append(hashlib.file_digest(file, "sha256").digest())
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from error
    return digest(parts)


def of_cameras(cameras: Iterable[nn.Module]) -> str:
    """Of the calibrations, to fewer digits than differ between machines."""
    tensors = (value for camera in cameras for value in camera.state_dict().values())
    return digest([f"{x:.9g}" for value in tensors for x in value.flatten().tolist()])


def of_experiment(experiment: Experiment, step: int) -> str:
    """Of all but the images, so that a repaired or added frame leaves the other frames' results valid."""
    timing = experiment.dt, experiment.stride, experiment.double_frame, step
    volume = experiment.volume
    return digest(of_cameras(experiment.cameras), volume.min.tolist(), volume.max.tolist(), volume.unit,
                  experiment.voxel, timing)  # fmt: skip


def of_pixels(images: Iterable[Tensor]) -> str:
    """Of one frame's images, as read."""
    return digest([(tuple(image.shape), zlib.crc32(image.contiguous().numpy().data)) for image in images])


def stamp(experiment: Experiment, frame: int) -> str:
    """Of the names, sizes and times of a frame's files. While it holds, they need not be read again."""
    facts: list[object] = []
    for source in experiment.sources:
        file, page = source.frames[frame]
        for path in (file, source.mask) if source.mask else (file,):
            try:
                status = path.stat()
            except OSError:
                return ""
            facts.append((path.name, page, source.crop, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
        facts += [source.stacked, source.turned]
    return digest(facts)


def changed_frame(experiment: Experiment, marks: Mapping[str, str]) -> int | None:
    """The first frame that is no longer what `marks`, each "stamp pixels", recorded."""
    for name, mark in marks.items():
        frame, (stamped, _, pixels) = int(name), mark.partition(" ")
        try:
            if frame >= len(experiment):
                return frame
            if not (stamped and stamp(experiment, frame) == stamped) and of_pixels(experiment.images(frame)) != pixels:
                return frame
        except InputError:
            return frame
    return None
