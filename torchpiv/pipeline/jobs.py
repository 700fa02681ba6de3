"""The job that goes from an experiment to a folder of results."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cached_property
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
from torchpiv.pipeline.campaign.reels import SHORTEST, Reels, reels_of
from torchpiv.pipeline.campaign.results import Results, open_results
from torchpiv.pipeline.campaign.tasks import Outcome, Task, perform
from torchpiv.pipeline.campaign.timing import Stopwatch
from torchpiv.pipeline.orientation import oriented
from torchpiv.pipeline.recording import Recording, named_device, select_frames, select_pairs
from torchpiv.pipeline.sequence import PairSolver
from torchpiv.pipeline.settings import Settings
from torchpiv.tracking.protocols import Pairing, Revising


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
    The default method follows the particles of a film, and makes its fields from their tracks.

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
    options = _Options(frames, device, overwrite, callback, workers, scheduler)
    return _process(experiment, Path(out), settings, "fields" if flow else "particles", options)


def track(
    experiment: Experiment,
    out: Path | str,
    settings: Settings | None = None,
    *,
    frames: slice = slice(None),
    device: Device = "cpu",
    overwrite: bool = False,
    callback: Callback = ignore,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Like `run` for a film, but only as far as the particles and their tracks."""
    options = _Options(frames, device, overwrite, callback, workers, scheduler)
    return _process(experiment, Path(out), settings, "tracks", options)


@dataclass(frozen=True)
class _Options:
    frames: slice
    device: Device
    overwrite: bool
    callback: Callback
    workers: int | None
    scheduler: str | None

    def __post_init__(self) -> None:
        require_count(workers=self.workers)
        if self.workers and self.scheduler is not None:
            raise InputError("give either a number of workers or a scheduler, not both")
        if self.scheduler is not None and not self.scheduler.strip():
            raise InputError("the scheduler's address is empty; give one such as tcp://host:8786")

    @property
    def home(self) -> Device:
        """The device of this process."""
        return self.device if self.scheduler is None else "cpu"


def _process(
    experiment: Experiment, out: Path, settings: Settings | None, goal: str, options: _Options
) -> dict[str, Any]:
    frames = select_frames(experiment, options.frames)
    pairs = select_pairs(experiment, options.frames) if goal == "fields" else []
    settings = settings or Settings().updated(experiment.overrides)
    reels = [] if goal == "particles" else _reels(experiment, settings, frames, goal == "tracks")
    named_device(options.device)
    experiment = oriented(experiment, settings, options.home)
    job = {"inputs": provenance.of_experiment(experiment, frames.step), "settings": settings.describe()}
    with ExitStack() as stack:
        title, inputs = str(experiment.path), experiment.descriptions
        results = stack.enter_context(open_results(out, job, options.overwrite, title, experiment, inputs))
        results.starts = {first for first, _ in pairs}
        runner = _Runner(experiment, settings, options, results, stack)
        try:
            if reels:
                _follow(runner, Reels(results, experiment, reels), pairs)
            else:
                _solve(runner, pairs or [(frame,) for frame in frames])
        except BaseException:
            with suppress(WriteError):
                results.flush()
            raise
        return results.close(goal)


def _reels(experiment: Experiment, settings: Settings, frames: range, required: bool) -> list[range]:
    """The runs of `frames` to follow; none if they are no film, or the methods do not track."""
    particles, flow, reels = settings.particles, settings.flow, reels_of(experiment, frames)
    able = isinstance(particles, Revising) and particles.revisable
    able = able and isinstance(flow, Pairing) and flow.tracks is not False
    if required and not able:
        raise InputError("only the default method makes tracks; leave out --method, and `tracks = false`")
    if required and not reels:
        cause = "its frames are separate pairs" if experiment.double_frame else f"{len(frames)} are chosen"
        raise InputError(
            f"{experiment.path}: tracks need a film of at least {SHORTEST} frames without a gap, but {cause}; "
            "`run` finds the pairs of two frames"
        )
    return reels if able else []


class _Runner:
    """Does a job's tasks, in process or on Dask. Nothing is opened or started before there is one to do."""

    def __init__(
        self, experiment: Experiment, settings: Settings, options: _Options, results: Results, stack: ExitStack
    ) -> None:
        self.experiment, self.settings, self.options, self.results = experiment, settings, options, results
        self._stack, self._client, self.tasks = stack, None, 0  # `tasks` is how many there are at most at one time

    @cached_property
    def solver(self) -> PairSolver:
        options = self.options
        if options.workers or options.scheduler is not None:
            workers = options.workers and min(options.workers, self.tasks)
            self._client = self._stack.enter_context(connect(workers, options.scheduler))
        return PairSolver(_open_recording(self.experiment, self.settings, options.home, self.results, options.callback))

    def __call__(
        self,
        todo: Sequence[tuple[int, ...]],
        make: Callable[[tuple[int, ...]], Task],
        fields: bool,
        images: bool = True,
    ) -> Iterator[Outcome]:
        """The outcomes of `todo`, once they are among the results. Its tasks may make `fields`, and read `images`."""
        if not todo:
            return
        self.tasks = max(self.tasks, len(todo))
        recording, callback = self.solver.recording, self.options.callback
        recording.retain({frame for task in todo for frame in task} if images and self._client is None else ())
        gridless = fields and self.settings.flow.node_spacing(recording.rig.voxel) is None

        def ready() -> bool:
            return not gridless or bool(self.results.summary.values["pairs"])

        outcomes: Iterable[Outcome] = (perform(self.solver, make(task), callback) for task in todo)
        if self._client is not None:
            device = named_device(self.options.device)
            outcomes = distribute(self._client, recording, device, todo, make, ready, callback)
        for outcome in outcomes:
            self.results.take(outcome)
            yield outcome


def _solve(runner: _Runner, chosen: Sequence[tuple[int, ...]]) -> None:
    """Single frames, or pairs."""
    results, callback, paired = runner.results, runner.options.callback, len(chosen[0]) == 2
    todo, failed = [task for task in chosen if not results.has(task)], set()
    for done, outcome in enumerate(runner(todo, results.task, paired), len(chosen) - len(todo) + 1):
        failed |= {outcome.task.frames} if outcome.failure else set()
        callback(Event("sequence", done, len(chosen)))
    for task in chosen if todo and paired else ():  # a frame whose own pair failed
        if task not in failed and not results.has(task[1:]):
            results.take(perform(runner.solver, results.task(task[1:]), callback))


def _follow(runner: _Runner, film: Reels, pairs: Sequence[tuple[int, ...]]) -> None:
    """A film's tracks, and then the fields of its `pairs`."""
    results, callback, blocks = runner.results, runner.options.callback, film.blocks()
    total = sum(map(len, film.reels))
    done, runner.tasks = total - sum(map(len, blocks)), sum(not results.has(pair) for pair in pairs)
    for outcome in runner(blocks, film.block, False):
        done += len(outcome.task.frames)
        callback(Event("film", done, total))
    if "track_lengths" not in results.summary.values:
        film.finish()
    usable = (pair for pair in pairs if all(film.tracked(frame) and results.has((frame,)) for frame in pair))
    todo = [pair for pair in usable if not results.has(pair)]
    for done, _ in enumerate(runner(todo, film.pair, True, images=False), len(pairs) - len(todo) + 1):
        callback(Event("sequence", done, len(pairs)))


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
