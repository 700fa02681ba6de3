"""Tasks on Dask distributed. Nothing else imports it."""

import gc
import logging
import os
import signal
import threading
import uuid
from bisect import insort
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from typing import Any

import torch

from torchpiv.core import Callback
from torchpiv.errors import InputError
from torchpiv.pipeline.campaign.crew import Crew
from torchpiv.pipeline.campaign.tasks import Outcome, Task
from torchpiv.pipeline.campaign.worker import Opener, prepare, work
from torchpiv.version import __version__

_POLL = 0.5  # seconds between looks for workers that have joined
_ANSWER = 4.0  # seconds in which a scheduler must answer at first
_ANNOUNCED = 2000  # the most waiting tasks that the scheduler is told of
_UNWATCHED = {"distributed.worker.profile.enabled": False}  # there is no dashboard to show the samples


@contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of the `scheduler`, or of that many new `workers`, which listen on loopback only."""
    try:
        import dask
        from distributed import Client, LocalCluster, fire_and_forget
    except ImportError as error:
        raise InputError('Dask is missing; in the torchpiv checkout, run pip install ".[dask]"') from error
    with ExitStack() as stack:
        chatter = logging.getLogger("distributed")  # it logs tracebacks for failures that are reported here
        stack.callback(chatter.setLevel, chatter.level)
        chatter.setLevel(logging.CRITICAL)
        address: Any = scheduler
        if workers:
            threads = torch.get_num_threads()
            stack.callback(_restore_environment, dict(os.environ))
            stack.enter_context(dask.config.set(_UNWATCHED))
            address = stack.enter_context(
                LocalCluster(
                    n_workers=workers,
                    threads_per_worker=max(1, threads // workers),
                    processes=True,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    memory_limit=0,  # Dask would pause a worker for memory that it cannot spill
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            if not workers:  # the limit of a client holds for all that it does, so another one asks
                Client(address, set_as_default=False, timeout=_ANSWER).close()
            client = stack.enter_context(Client(address, set_as_default=False))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"no Dask scheduler answers at {scheduler} ({error}); start one, or use --workers"
            ) from error
        if workers:
            # Setting up beside the workers' imports, threads without a core would only wait for each other.
            stack.callback(torch.set_num_threads, threads)
            torch.set_num_threads(max(threads - workers, threads // 2, 1))
            _tune(client)
            fire_and_forget([client.submit(prepare, True, workers=[own], pure=False) for own in client.nthreads()])
        yield client


def _tune(client: Any) -> None:
    """Have local workers collect garbage as this process does, and leave Ctrl-C to it."""

    def tune(thresholds: tuple[int, ...]) -> None:  # nested, so that it is sent whole and waits for no import of torch
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        gc.set_threshold(*thresholds)

    client.run(tune, gc.get_threshold())


def _restore_environment(before: Mapping[str, str]) -> None:
    """Dask leaves its workers' variables in this process, where they would slow all that it starts later."""
    for name in os.environ.keys() - before.keys():
        del os.environ[name]
    os.environ.update(before)


def next_task(waiting: Sequence[int], last: int | None, running: Sequence[int]) -> int:
    """Which of the ascending `waiting` tasks a worker takes after its `last`, while others are `running`.

    It stays with its stretch of the sequence, where each pair starts from the one before. Failing that it
    takes a stretch that no one is heading for, or the second half of the longest.
    """
    if last is not None and last + 1 in waiting:
        return last + 1
    breaks = [0, *(i for i in range(1, len(waiting)) if waiting[i] > waiting[i - 1] + 1), len(waiting)]
    stretches = [waiting[start:stop] for start, stop in pairwise(breaks)]
    free = next((stretch for stretch in stretches if stretch[0] - 1 not in running), None)
    longest = max(stretches, key=len)
    return free[0] if free else longest[len(longest) // 2]


def _pack(opener: Opener, device: torch.device) -> bytes:
    """The job for `worker.work`."""
    import cloudpickle

    return f"{__version__}\n".encode() + cloudpickle.dumps((opener, device))


def _announce(client: Any, announced: list[Any], count: int) -> None:
    """Keep `count` tasks on the scheduler that no worker can run, so that an adaptive cluster knows what is to come.

    They are named like the real ones, whose duration Dask then expects of them.
    """
    del announced[count:]
    if missing := min(count, _ANNOUNCED) - len(announced):
        keys = [f"task-{uuid.uuid4().hex}" for _ in range(missing)]
        announced += client.map(int, range(missing), key=keys, resources={"torchpiv-never": 1})


def distribute(
    client: Any,
    opener: Opener,
    device: torch.device,
    todo: Sequence[tuple[int, ...]],
    make: Callable[[tuple[int, ...]], Task],
    ready: Callable[[], bool],
    callback: Callback,
) -> Iterator[Outcome]:
    """The outcomes of `todo` as they finish, from one task at a time on each worker.

    Workers may come and go. Until `ready()`, only one task runs.
    """
    from distributed import KilledWorker

    job = client.submit(bytes, _pack(opener, device), key=f"job-{uuid.uuid4().hex}")  # scattered data can be lost
    waiting, last, announced = list(range(len(todo))), dict[str, int](), list[Any]()
    crew, news = Crew(client), threading.Event()
    running: dict[Any, tuple[str, int, Task]] = {}
    try:
        while waiting or running:
            crew.count()
            for future in crew.stuck(running):
                insort(waiting, running.pop(future)[1])
                future.cancel()
            threads = crew.threads
            busy = {address for address, _, _ in running.values()}
            idle = [address for address in threads if address not in busy]
            for address in sorted(idle, key=lambda address: address not in last):
                if waiting and len(running) < len(threads) and (ready() or not running):
                    index = last[address] = next_task(waiting, last.get(address), [i for _, i, _ in running.values()])
                    waiting.remove(index)
                    task = make(todo[index])
                    options = {"key": task.staging.name, "workers": [address], "allow_other_workers": True}
                    future = client.submit(work, job, task, threads[address], *crew.place(address), **options)
                    future.add_done_callback(lambda _: news.set())
                    running[future] = address, index, task
            _announce(client, announced, len(waiting))
            news.wait(_POLL)
            news.clear()
            for future in [future for future in running if future.done()]:
                task = running.pop(future)[2]
                try:
                    outcome, events = future.result()
                except KilledWorker:
                    outcome, events = (
                        Outcome(task, failure="every worker that tried it died; give them more memory"),
                        [],
                    )
                for event in events:
                    callback(event)
                yield outcome
    except _lost() as error:
        raise InputError(f"the Dask scheduler was lost ({error!r}); run again to resume") from error
    except (ImportError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "deserialization" not in str(error):
            raise
        raise InputError(
            "the scheduler or a worker cannot load the job; start them from an environment with the same "
            f"torchpiv and Dask as this one ({str(error).partition('. ')[0]})"
        ) from error


def _lost() -> tuple[type[BaseException], ...]:
    """What Dask raises once its scheduler is gone."""
    from concurrent.futures import CancelledError

    from distributed.client import ClosedClientError

    return OSError, CancelledError, ClosedClientError
