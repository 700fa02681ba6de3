"""The job that goes from an experiment to a folder of results."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from torchpiv.core import Callback, Event
from torchpiv.core.checks import Device
from torchpiv.core.events import ignore
from torchpiv.errors import InputError, collecting, require_count
from torchpiv.io import Experiment
from torchpiv.io.atomic import WriteError
from torchpiv.pipeline.campaign import provenance
from torchpiv.pipeline.campaign.cluster import connect, distribute
from torchpiv.pipeline.campaign.results import Results, open_results
from torchpiv.pipeline.campaign.tasks import Outcome, perform
from torchpiv.pipeline.campaign.timing import Stopwatch
from torchpiv.pipeline.orientation import oriented
from torchpiv.pipeline.recording import Recording, named_device, select_frames, select_pairs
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
        device: Where to compute. With a scheduler it is the workers' alone; "cuda" gives each a GPU of its own.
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
    wanted = named_device(device)
    device = device if scheduler is None else "cpu"
    experiment = oriented(experiment, settings, device)
    job = {"inputs": provenance.of_experiment(experiment, frames.step or 1), "settings": settings.describe()}
    with ExitStack() as stack:
        title, inputs = str(experiment.path), experiment.descriptions
        results = stack.enter_context(open_results(Path(out), job, overwrite, title, experiment, inputs))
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

            outcomes = distribute(client, recording, wanted, todo, results.task, ready, callback)
        failed: set[tuple[int, ...]] = set()
        try:
            for done, outcome in enumerate(outcomes, len(chosen) - len(todo) + 1):
                results.take(outcome)
                failed |= {outcome.task.frames} if outcome.failure else set()
                callback(Event("sequence", done, len(chosen)))
            for task in chosen:  # a frame whose own pair failed
                if flow and task not in failed and not results.has(task[1:]):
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
