"""Projects of DaVis: recordings in `.set` files, and the calibration in `Properties/Calibration`."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpiv.errors import InputError, collecting, doubt
from torchpiv.io.cameras import davis
from torchpiv.io.cameras.calibration import read_models
from torchpiv.io.cameras.xml_files import numbers, parse_xml
from torchpiv.io.images.davis import davis_library
from torchpiv.io.paths import existing, natural_key
from torchpiv.io.projects.base import Project
from torchpiv.io.text import read_text
from torchpiv.io.units import seconds

_DEPTH, _OFFERED = 3, 4  # folders between a project and a recording; recordings that are opened
_CAMERA = re.compile(r"(?i)(?:camera ?)?(\d{1,3}) ?[ab]?\s*:")  # as in "1A: Imager Intense"
_STAMP = re.compile(r"([\d.]{1,20}) ?(\w+)")
_MICROSECOND, _PICOSECOND = 1e-6, 1e-12
_EVEN = 0.01  # by which the first step between time stamps may differ from their mean step


class _DavisRecording(NamedTuple):
    """Each camera's `pages` in a buffer, by its number; whether the set `named` them; and the attributes of the first
    camera's frames in the first buffer, the second and the last of all `length`."""

    pages: dict[int, list[int]]
    named: bool
    stamps: list[list[dict[str, Any]]]
    length: int


def _calibration_files(folder: Path) -> list[Path]:
    """The models and the marks, as far as they are there, of the project that `folder` is or lies in."""
    for root in (folder, *folder.parents[:_DEPTH]):
        own = existing(root, "Properties/Calibration")
        if found := [path for path in (existing(own, davis.MODELS), davis.marks_in(own)) if path and path.is_file()]:
            return found
    return []


def _calibrated_cameras(folder: Path) -> list[int]:
    for path in _calibration_files(folder):
        with suppress(InputError):
            return davis.camera_numbers(path)
    return []


def _recording(path: Path) -> _DavisRecording | None:
    """The set at `path`, if it holds the images of several cameras."""
    lvpyio = davis_library(path)
    try:
        with lvpyio.read_set(str(path)) as buffers:
            count = len(buffers)
            chosen = [buffers[k] for k in (0, min(1, count - 1), count - 1)]
        if chosen[0].as_masked_array(0).dtype.names:  # vectors
            return None
    except Exception:  # folders and results are sets too, and lvpyio has an error for each
        return None
    frames = len(chosen[0].frames)
    names = [_CAMERA.match(str(frame.attributes.get("CameraName", ""))) for frame in chosen[0].frames]
    owners = [int(name[1]) for name in names if name]
    if not (named := len(owners) == frames):
        cameras = _calibrated_cameras(path.parent)
        owners = [number for number in cameras for _ in range(frames // len(cameras))]
    pages = {number: [k for k, own in enumerate(owners) if own == number] for number in sorted(set(owners))}
    if len(owners) != frames or len(pages) < 2 or {len(own) for own in pages.values()} not in ({1}, {2}):
        return None
    stamps = [[frame.attributes for k, frame in enumerate(b.frames) if k in pages[owners[0]]] for b in chosen]
    return _DavisRecording(pages, named, stamps, count)


def _recordings(folder: Path, depth: int) -> Iterator[Path]:
    """The recordings in and below `folder`. What lies within one was computed from it."""
    if (path := folder.parent / f"{folder.name}.set").is_file() and _recording(path):
        yield path
    elif depth:
        for inner in sorted(folder.glob("[!.]*/"), key=natural_key):
            if inner.name.lower() != "properties":
                yield from _recordings(inner, depth - 1)


def find(folder: Path) -> list[Path]:
    """The first recordings in `folder`, or else its calibration."""
    own = [path for path in _calibration_files(folder) if folder in path.parents]
    return list(islice(_recordings(folder, _DEPTH), _OFFERED)) or own[:1]


def _pulse_separation(path: Path, frames: list[dict[str, Any]]) -> float:
    for settings in path.with_suffix("").glob("Settings_Acquisition_Timing*.xml"):
        with suppress(InputError):
            root = parse_xml(read_text(settings))
            if (dt := root.find(".//aligner[@class='Acq::DoubleFrameAligner']/dt")) is not None:
                return numbers(dt, "timespan", "value")[0] * _PICOSECOND
    first, second = (float(np.asarray(frame["Acq.Time"]).item()) for frame in frames)
    return (second - first) * _MICROSECOND


def _period(recording: _DavisRecording) -> float:
    """Seconds between the buffers, or 0 if their time stamps are not even."""
    stamps = [_STAMP.fullmatch(str(frames[0]["AcqTimeSeries"]).strip()) for frames in recording.stamps]
    first, second, last = (float(found[1]) * (seconds(found[2]) or 0) if found else 0 for found in stamps)
    mean = (last - first) / max(recording.length - 1, 1)
    return mean if abs(second - first - mean) <= _EVEN * mean + _MICROSECOND else 0


def _take_recording(project: Project, path: Path, recording: _DavisRecording) -> None:
    project.sequences = [[path] for _ in recording.pages]
    project.pages = list(recording.pages.values())
    project.double_frame = len(project.pages[0]) == 2
    if not recording.named:
        project.doubt("pages", "the set does not name its cameras, so they are taken to follow one another")
    with suppress(KeyError, ValueError, IndexError):  # then it does not say
        dt = _pulse_separation(path, recording.stamps[0]) if project.double_frame else _period(recording)
        if 0 < dt < np.inf:
            project.dt = float(f"{dt:.9g}")
            project.doubt("dt", "from the recording's own timing; compare it with what DaVis shows")


def _take_calibration(project: Project, files: list[Path], wanted: list[int] | None) -> None:
    """The model if it can be believed, and else the marks."""
    path = files[0]
    try:
        with collecting([]):  # they come again when the cameras are read
            read_models(path)
    except InputError as error:
        if len(files) == 1:
            raise
        path = files[1]
        doubt(str(error).rpartition("; give")[0] + "; the cameras are fitted to its marks instead")
        project.doubt("calibration", "the plate's marks, without any later self-calibration or change of origin")
    known = davis.camera_numbers(path)
    if missing := set(wanted or ()) - set(known):
        raise InputError(f"{path}: has no camera {min(missing)}, which the recording has; calibrate that")
    project.calibrations = [(path, known.index(number)) for number in wanted or known]
    if any(existing(path.parents[1 + (path.parent.name.lower() != "calibration")], "Calibration History").glob("*")):
        project.doubt("calibration", "the latest; an earlier recording may need one from Calibration History")


def read(path: Path) -> Project:
    """The project with the recording at `path`, or with only the calibration there."""
    project, recording = Project(path), _recording(path) if path.suffix == ".set" else None
    if recording:
        _take_recording(project, path, recording)
    if files := _calibration_files(path.parent):
        try:
            _take_calibration(project, files, recording and list(recording.pages))
        except InputError as error:
            doubt(f"DaVis's calibration is not used: {error}")
    project.count = len(project.sequences) or len(project.calibrations) or None
    return project
