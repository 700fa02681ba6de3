"""Doing a job's tasks, in process or on Dask."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from torchpiv.core import Callback
from torchpiv.core.checks import Device
from torchpiv.errors import InputError, require_count
from torchpiv.pipeline.campaign.cluster import connect, distribute
from torchpiv.pipeline.campaign.output import Output
from torchpiv.pipeline.campaign.tasks import Outcome, Task, perform
from torchpiv.pipeline.campaign.worker import Opener
from torchpiv.pipeline.recording import named_device


@dataclass(frozen=True)
class Options:
    """What all jobs on a sequence take; see `run`."""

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
        named_device(self.device)

    @property
    def home(self) -> Device:
        """The device of this process."""
        return self.device if self.scheduler is None else "cpu"

    @property
    def remote(self) -> bool:
        """Whether Dask does the tasks."""
        return bool(self.workers) or self.scheduler is not None


class Runner(ExitStack):
    """Does tasks, of which there are at `most` so many at one time, for `output`. Use it in a `with` block."""

    def __init__(self, options: Options, output: Output[Any], most: int) -> None:
        super().__init__()
        self._options, self._output, self._most, self._client = options, output, most, None

    def start(self) -> None:
        """Start any workers, so that they get ready while this process sets the job up."""
        options = self._options
        if options.remote and self._client is None:
            workers = options.workers and min(options.workers, self._most)
            self._client = self.enter_context(connect(workers, options.scheduler))

    def __call__(
        self,
        todo: Sequence[tuple[int, ...]],
        make: Callable[[tuple[int, ...]], Task],
        shared: object,
        opener: Opener,
        ready: Callable[[], bool] = lambda: True,
    ) -> Iterator[Outcome]:
        """The outcomes of `todo`, once they are in the output.

        Args:
            todo: The frames of each task, in order.
            make: Gives the task for those, when its turn comes.
            shared: What tasks in this process work with.
            opener: Makes the same on a worker.
            ready: Until it is true, only one task runs at a time.
        """
        self.start()
        callback, device = self._options.callback, named_device(self._options.device)
        outcomes: Iterable[Outcome] = (perform(shared, make(task), callback) for task in todo)
        if self._client is not None:
            outcomes = distribute(self._client, opener, device, todo, make, ready, callback)
        for outcome in outcomes:
            self._output.take(outcome)
            yield outcome
