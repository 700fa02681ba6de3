"""The jobs that go from files to files."""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchpiv.core import Callback, Event, Volume
from torchpiv.core.checks import Device
from torchpiv.core.events import ignore
from torchpiv.errors import InputError, require_positive
from torchpiv.flow import estimate_flow
from torchpiv.io import Experiment, read_particles
from torchpiv.pipeline.recording import Recording, select, usable_device
from torchpiv.pipeline.results import Results
from torchpiv.pipeline.settings import Settings
from torchpiv.pipeline.timing import Stopwatch

_SAMPLED = 1 << 16  # bytes of each input that go into the fingerprint


def _fingerprint(files: Iterable[Path], *facts: object) -> str:
    """A digest of the inputs that survives moving or copying them, and is quick for any length."""
    digest = hashlib.sha256(repr(facts).encode())
    for path in files:
        try:
            with path.open("rb") as file:
                size = file.seek(0, 2)
                file.seek(max(0, size - _SAMPLED) // 2)
                digest.update(str(size).encode() + file.read(_SAMPLED))
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from error
    return digest.hexdigest()[:16]


def run(
    experiment: Experiment,
    out: Path | str,
    settings: Settings | None = None,
    *,
    frames: slice = slice(None),
    flow: bool = True,
    device: Device = "cpu",
    overwrite: bool = False,
    callback: Callback = ignore,
) -> dict[str, Any]:
    """Process an experiment, write its results into the folder `out`, and return the summary.

    Args:
        experiment: From `load_experiment`.
        out: Created if need be.
        settings: By default those of the default method with the experiment's own tables applied.
        frames: Which positions of the sequence to use.
        flow: False finds only particles, each frame alone.
        device: Where to compute.
        overwrite: Replace results that other inputs or settings left in `out`.
        callback: Receives progress.
    """
    chosen = select(experiment, frames, 2 if flow else 1)
    settings, stopwatch = settings or Settings().updated(experiment.overrides), Stopwatch(callback)
    calibrations = [
        {name: value.tolist() for name, value in camera.state_dict().items()} for camera in experiment.cameras
    ]
    files = (path for camera in experiment.files for path in camera)
    inputs = _fingerprint(
        files, experiment.volume, experiment.dt, experiment.voxel, calibrations, chosen.step
    )
    results = Results(Path(out), {"inputs": inputs, "settings": settings.describe()}, stopwatch, overwrite)
    with results.noting_warnings():
        recording = Recording(experiment, settings, device, stopwatch)
    results.summary |= {
        "unit": experiment.volume.unit,
        "dt": experiment.dt * chosen.step,
        "voxel": recording.rig.voxel,
    }
    results.summary["static_background"] = [static is not None for static in recording.static]
    if flow:
        measurements = recording.measurements(chosen)
        for done, frame in enumerate(chosen[:-1], 1):
            with results.noting_warnings(f"frames {frame} and {frame + chosen.step}"):
                found = next(measurements)
            results.add_particles(frame, found.first)
            if done == len(chosen) - 1:
                results.add_particles(chosen[-1], found.second)
            results.add_flow(frame, found.flow)
            callback(Event("sequence", done, len(chosen) - 1))
    else:
        for done, frame in enumerate(chosen, 1):
            with results.noting_warnings(f"frame {frame}"):
                particles = recording.start(frame).finish()
            results.add_particles(frame, particles)
            callback(Event("sequence", done, len(chosen)))
    return results.summary


def run_flow(
    first: Path | str,
    second: Path | str,
    dt: float,
    out: Path | str,
    settings: Settings | None = None,
    *,
    unit: str = "",
    device: Device = "cpu",
    overwrite: bool = False,
    callback: Callback = ignore,
) -> dict[str, Any]:
    """Find the flow between two particle tables in `unit`, write it into `out`, and return the summary."""
    require_positive(dt=dt)
    settings, stopwatch, paths = settings or Settings(), Stopwatch(callback), (Path(first), Path(second))
    a, b = (read_particles(path).to(usable_device(device)) for path in paths)
    for path, particles in zip(paths, (a, b), strict=True):
        if len(particles) < 4:
            raise InputError(f"{path}: holds {len(particles)} particles, but a field needs at least 4")
    job = {"inputs": _fingerprint(paths, dt, unit), "settings": {"flow": settings.describe()["flow"]}}
    results = Results(Path(out), job, stopwatch, overwrite)
    results.summary |= {"unit": unit, "dt": dt}
    stopwatch.lap("setup")
    with results.noting_warnings():
        flow = estimate_flow(a, b, dt, Volume.around(a.joined(b).positions, unit), settings.flow, stopwatch)
    stopwatch(Event("result", 1, 1, tensors={"velocity": flow.field.velocity}))
    results.add_flow(0, flow)
    return results.summary
