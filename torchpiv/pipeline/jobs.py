"""The jobs that go from files to files."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from torchpiv.core import Callback, Event, Volume
from torchpiv.core.checks import Device
from torchpiv.core.events import ignore
from torchpiv.errors import InputError, require_count, require_positive
from torchpiv.flow import FlowEstimate, FlowMethod, estimate_flow
from torchpiv.io import Experiment, read_particles
from torchpiv.io.atomic import WriteError
from torchpiv.io.results.volumes import is_volume, read_volume
from torchpiv.pipeline.campaign import provenance
from torchpiv.pipeline.campaign.cluster import connect, distribute
from torchpiv.pipeline.campaign.results import Results, open_results
from torchpiv.pipeline.campaign.tasks import Outcome, collecting, perform
from torchpiv.pipeline.campaign.timing import Stopwatch
from torchpiv.pipeline.recording import Recording, select_frames, select_pairs, usable_device
from torchpiv.pipeline.sequence import PairSolver
from torchpiv.pipeline.settings import Settings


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
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Process an experiment, write its results into the folder `out`, and return the summary.

    Results that `out` already holds for the same inputs and settings are kept, and only the rest is
    computed. A frame that cannot be used does not stop the others; an `InputError` at the end names it.

    Args:
        experiment: From `load_experiment`.
        out: Created if need be.
        settings: By default those of the default method with the experiment's own tables applied.
        frames: Which positions of the sequence to use.
        flow: False finds only particles, each frame alone.
        device: Where to compute.
        overwrite: Start afresh, and replace whatever results are in `out`.
        callback: Receives progress; from workers it comes after each task, and without tensors.
        workers: Run on this many local Dask workers, which share the cores.
        scheduler: Run on the workers of the Dask scheduler at this address.
    """
    require_count(workers=workers)
    if workers and scheduler is not None:
        raise InputError("give either a number of workers or a scheduler, not both")
    if scheduler is not None and not scheduler.strip():
        raise InputError("the scheduler's address is empty; give one such as tcp://host:8786")
    chosen: Sequence[tuple[int, ...]]
    chosen = select_pairs(experiment, frames) if flow else [(frame,) for frame in select_frames(experiment, frames)]
    settings = settings or Settings().updated(experiment.overrides)
    job = {"inputs": provenance.of_experiment(experiment, frames.step or 1), "settings": settings.describe()}
    with ExitStack() as stack:
        results = stack.enter_context(open_results(Path(out), job, overwrite, str(experiment.path), experiment))
        results.starts = {task[0] for task in chosen if flow}
        todo = [task for task in chosen if not results.has(task)]
        if not todo:
            return results.close(flow)
        remote = workers or scheduler is not None
        client = stack.enter_context(connect(workers and min(workers, len(todo)), scheduler)) if remote else None
        recording = _open_recording(experiment, settings, device, results, callback)
        recording.retain(() if remote else {frame for task in todo for frame in task})
        solver = PairSolver(recording)
        outcomes: Iterable[Outcome]
        if client is None:
            outcomes = (perform(solver, results.task(task), callback) for task in todo)
        else:
            gridless = flow and settings.flow.node_spacing(recording.rig.voxel) is None

            def ready() -> bool:
                return not gridless or bool(results.summary.values["pairs"])

            outcomes = distribute(client, recording, todo, results.task, ready, callback)
        try:
            for done, outcome in enumerate(outcomes, len(chosen) - len(todo) + 1):
                results.take(outcome)
                callback(Event("sequence", done, len(chosen)))
            for task in chosen:  # a frame whose own pair failed
                if flow and results.summary.entry("pairs", task[0]) and not results.has(task[1:]):
                    results.take(perform(solver, results.task(task[1:]), callback))
        except BaseException:
            with suppress(WriteError):
                results.flush()
            raise
        return results.close(flow)


def _open_recording(
    experiment: Experiment, settings: Settings, device: Device, results: Results, callback: Callback
) -> Recording:
    stopwatch, notes = Stopwatch(callback), list[str]()
    with collecting(notes):
        recording = Recording(
            experiment, settings, device, stopwatch, results.summary.setup(results.folder.path, experiment)
        )
    results.summary.warn(notes)
    results.describe(recording)
    results.summary.charge(stopwatch.seconds)
    return recording


def _flow_of_particles(
    paths: Sequence[Path], dt: float, unit: str, settings: FlowMethod, device: Device, callback: Callback
) -> FlowEstimate:
    a, b = (read_particles(path).to(device) for path in paths)
    for path, particles in zip(paths, (a, b), strict=True):
        if len(particles) < 4:
            raise InputError(f"{path}: holds {len(particles)} particles, but a field needs at least 4")
    return estimate_flow(a, b, dt, Volume.around(a.joined(b).positions, unit), settings, callback)


def _flow_of_volumes(
    paths: Sequence[Path], dt: float, unit: str, settings: FlowMethod, device: Device, callback: Callback
) -> FlowEstimate:
    a, b = (read_volume(path).to(device) for path in paths)
    try:
        return settings.between_volumes(a, b, unit, dt, callback)
    except InputError as error:
        raise InputError(f"{paths[0]}: {error}") from error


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
    described = {"flow": settings.describe()["flow"]}
    job = {"inputs": provenance.digest(provenance.of_files(paths), float(dt), unit), "settings": described}
    with open_results(Path(out), job, overwrite, f"{first} to {second}") as results:
        if not results.has((0, 1)):
            results.summary.values |= {"unit": unit, "dt": dt, "frame_period": dt}
            outcome = Outcome(results.task((0, 1)))
            stopwatch.lap("setup")
            with collecting(outcome.warnings):
                flow = solve(paths, dt, unit, settings.flow, usable_device(device), stopwatch)
            stopwatch(Event("result", 1, 1, flow=flow.field))
            outcome.add_flow((0, 1), flow, described)
            stopwatch.lap("writing")
            outcome.seconds = stopwatch.seconds
            results.take(outcome, label=False)
        return results.close(True)
