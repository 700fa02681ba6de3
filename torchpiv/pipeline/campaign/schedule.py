"""Which tasks an experiment still needs, and in what order."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import torch

from torchpiv.core import Event
from torchpiv.core.events import ignore
from torchpiv.errors import QualityWarning, collecting
from torchpiv.io import Experiment
from torchpiv.pipeline.campaign.results import Results
from torchpiv.pipeline.campaign.runner import Options, Runner
from torchpiv.pipeline.campaign.segments import Segments
from torchpiv.pipeline.campaign.tasks import Outcome, Task, perform
from torchpiv.pipeline.campaign.timing import Stopwatch
from torchpiv.pipeline.campaign.worker import Opener
from torchpiv.pipeline.recording import Recording, Setup
from torchpiv.pipeline.sequence import PairSolver
from torchpiv.pipeline.settings import Settings


def _reopen(experiment: Experiment, settings: Settings, setup: Setup, device: torch.device) -> PairSolver:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QualityWarning)  # the run that sent the job has given them
        return PairSolver(Recording(experiment, settings, device, ignore, setup))


class Schedule:
    """Completes the `results` of an experiment. Nothing is opened or started before there is a task to do."""

    def __init__(self, experiment: Experiment, settings: Settings, options: Options, results: Results) -> None:
        self.experiment, self.settings, self.options, self.results = experiment, settings, options, results

    def solve(self, chosen: Sequence[tuple[int, ...]]) -> None:
        """Single frames, or pairs."""
        results, callback, paired = self.results, self.options.callback, len(chosen[0]) == 2
        todo, failed = [task for task in chosen if not results.has(task)], set()
        with Runner(self.options, results, len(todo)) as runner:
            for done, outcome in enumerate(self._do(runner, todo, results.task, paired), len(chosen) - len(todo) + 1):
                failed |= {outcome.task.frames} if outcome.failure else set()
                callback(Event("sequence", done, len(chosen)))
        for task in chosen if todo and paired else ():  # a frame whose own pair failed
            if task not in failed and not results.has(task[1:]):
                results.take(perform(self._solver, results.task(task[1:]), callback))

    def follow(self, segments: list[range], pairs: Sequence[tuple[int, ...]]) -> None:
        """The tracks of a film's `segments`, and then the fields of its `pairs`."""
        results, callback, film = self.results, self.options.callback, Segments(self.results, self.experiment, segments)
        blocks, total = film.blocks(), sum(map(len, segments))
        done, fields = total - sum(map(len, blocks)), sum(not results.has(pair) for pair in pairs)
        with Runner(self.options, results, max(len(blocks), fields)) as runner:
            for outcome in self._do(runner, blocks, film.block, False):
                done += len(outcome.task.frames)
                callback(Event("film", done, total))
            if "track_lengths" not in results.summary.values:
                film.finish()
            usable = (pair for pair in pairs if all(film.tracked(frame) and results.has((frame,)) for frame in pair))
            todo = [pair for pair in usable if not results.has(pair)]
            for done, _ in enumerate(self._do(runner, todo, film.pair, True, images=False), len(pairs) - len(todo) + 1):
                callback(Event("sequence", done, len(pairs)))

    def _do(
        self,
        runner: Runner,
        todo: Sequence[tuple[int, ...]],
        make: Callable[[tuple[int, ...]], Task],
        fields: bool,
        images: bool = True,
    ) -> Iterator[Outcome]:
        """The outcomes of `todo`, whose tasks may make `fields`, and read `images`."""
        if not todo:
            return
        runner.start()
        recording = self._solver.recording
        recording.retain({frame for task in todo for frame in task} if images and not self.options.remote else ())
        gridless = fields and self.settings.flow.node_spacing(recording.rig.voxel) is None

        def ready() -> bool:  # the first field's grid is to be that of all
            return not gridless or bool(self.results.summary.values["pairs"])

        yield from runner(todo, make, self._solver, self._opener, ready)

    @cached_property
    def _solver(self) -> PairSolver:
        experiment, results, stopwatch = self.experiment, self.results, Stopwatch(self.options.callback)
        notes: list[str] = []
        with collecting(notes):
            setup = results.summary.setup(results.folder.path, experiment)
            recording = Recording(experiment, self.settings, self.options.home, stopwatch, setup)
        results.summary.warn(notes)
        results.describe(recording)
        results.summary.charge(stopwatch.seconds)
        return PairSolver(recording)

    @cached_property
    def _opener(self) -> Opener:
        """Paths become absolute, as a worker has a working folder of its own."""
        sources = [
            replace(s, frames=[(file.absolute(), page) for file, page in s.frames], mask=s.mask and s.mask.absolute())
            for s in self.experiment.sources
        ]
        return partial(_reopen, replace(self.experiment, sources=sources), self.settings, self._solver.recording.setup)
