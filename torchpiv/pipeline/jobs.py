"""The jobs that go from files to files."""

import hashlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from torchpiv.core import Callback, Event, Volume
from torchpiv.core.checks import Device
from torchpiv.core.events import ignore
from torchpiv.errors import InputError, require_positive
from torchpiv.flow import DenseSettings, FlowEstimate, estimate_flow, volume_flow
from torchpiv.flow.settings import FlowSettings
from torchpiv.io import Experiment, read_particles
from torchpiv.io.volumes import is_volume, read_volume
from torchpiv.pipeline.recording import PairSolver, Recording, select_frames, select_pairs, usable_device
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


def _identify(experiment: Experiment, step: int) -> str:
    """The fingerprint of everything in an experiment that decides its results."""
    cameras = [
        [f"{x:.9g}" for value in camera.state_dict().values() for x in value.flatten().tolist()]
        for camera in experiment.cameras
    ]
    layout = [([page for _, page in source.frames], source.crop) for source in experiment.sources]
    files = [path for source in experiment.sources for path in dict.fromkeys(file for file, _ in source.frames)]
    masks = [source.mask for source in experiment.sources if source.mask]
    timing = experiment.dt, experiment.stride, experiment.double_frame, step
    return _fingerprint([*files, *masks], experiment.volume, experiment.voxel, timing, cameras, layout)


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

    A frame that cannot be used does not stop the others; an `InputError` at the end names it.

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
    tasks = select_pairs(experiment, frames) if flow else [(frame,) for frame in select_frames(experiment, frames)]
    settings, stopwatch = settings or Settings().updated(experiment.overrides), Stopwatch(callback)
    job = {"inputs": _identify(experiment, frames.step or 1), "settings": settings.describe()}
    results = Results(Path(out), job, stopwatch, overwrite, str(experiment.path))
    with results.noting_warnings():
        recording = Recording(experiment, settings, device, stopwatch)
    results.describe_recording(recording)
    solver, starts = PairSolver(recording), {task[0] for task in tasks}
    for done, task in enumerate(tasks, 1):
        with results.attempting(task):
            if len(task) == 1:
                results.add_particles(task[0], recording.start(task[0]).finish())
            else:
                found = solver(*task)
                results.add_particles(task[0], found.first)
                if task[1] not in starts or not (results.folder / f"particles_{task[1]:04d}.csv").exists():
                    results.add_particles(task[1], found.second)
                results.add_flow(found.frames, found.flow)
        callback(Event("sequence", done, len(tasks)))
    return results.close()


def _flow_of_particles(
    paths: Sequence[Path], dt: float, unit: str, settings: FlowSettings, device: Device, callback: Callback
) -> FlowEstimate:
    a, b = (read_particles(path).to(device) for path in paths)
    for path, particles in zip(paths, (a, b), strict=True):
        if len(particles) < 4:
            raise InputError(f"{path}: holds {len(particles)} particles, but a field needs at least 4")
    return estimate_flow(a, b, dt, Volume.around(a.joined(b).positions, unit), settings, callback)


def _flow_of_volumes(
    paths: Sequence[Path], dt: float, unit: str, settings: FlowSettings, device: Device, callback: Callback
) -> FlowEstimate:
    if not isinstance(settings, DenseSettings):
        raise InputError(f"{paths[0]}: intensity volumes need the dense method; add --method dense")
    a, b = (read_volume(path).to(device) for path in paths)
    volume = Volume([0, 0, 0], [(count - 1) * (settings.voxel or 1.0) for count in a.shape], unit)
    return volume_flow(a, b, volume, dt, settings, callback)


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
    """Find the flow between two particle tables or intensity volumes, write it into `out`, and return the summary."""
    require_positive(dt=dt)
    settings, stopwatch, paths = settings or Settings(), Stopwatch(callback), (Path(first), Path(second))
    solve = _flow_of_volumes if any(is_volume(path) for path in paths) else _flow_of_particles
    job = {"inputs": _fingerprint(paths, dt, unit), "settings": {"flow": settings.describe()["flow"]}}
    results = Results(Path(out), job, stopwatch, overwrite, f"{first} to {second}")
    results.summary |= {"unit": unit, "dt": dt, "frame_period": dt}
    stopwatch.lap("setup")
    with results.noting_warnings():
        flow = solve(paths, dt, unit, settings.flow, usable_device(device), stopwatch)
    stopwatch(Event("result", 1, 1, flow=flow.field))
    results.add_flow((0, 1), flow)
    return results.close()
