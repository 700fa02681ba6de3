"""What runs in a Dask worker's process."""

import functools
import gc
import itertools
import os
import pickle
import socket
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path

import torch

from torchpiv.core import Event
from torchpiv.errors import InputError
from torchpiv.io.locks import Lock
from torchpiv.pipeline.campaign.heap import keep_freed_memory, release_freed_memory
from torchpiv.pipeline.campaign.tasks import Outcome, Task, perform
from torchpiv.version import __version__

Opener = Callable[[torch.device], object]
"""Makes, on a device, what all tasks of a job work with. It is pickled."""

_turn = threading.Lock()  # a task takes all of the worker's threads, and the process's warning filters


def prepare(own: bool = False) -> None:
    """Make this process ready for tasks. If it is the run's `own`, its garbage collector passes over the imports."""
    if own:
        gc.freeze()
    keep_freed_memory()
    _claim_cache()


@functools.cache
def _claim_cache() -> Lock | None:
    """Give this process a KeOps cache that no other is using, and that a later one can inherit.

    The lock on it lasts as long as the process. The fused kernels' cache can be shared.
    """
    lock = None
    try:
        home = Path(os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        for slot in itertools.count():
            folder = home / "torchpiv" / f"{socket.gethostname()}-{slot}"
            folder.mkdir(parents=True, exist_ok=True)
            if (lock := Lock(folder)).acquire():
                break
    except (OSError, RuntimeError):  # no home that can be written or locked
        folder = Path(tempfile.mkdtemp(prefix="torchpiv-"))
    os.environ["KEOPS_CACHE_FOLDER"] = str(folder / "keops")
    return lock


def own_device(device: torch.device, rank: int) -> torch.device:
    """For the worker of this `rank` on its machine. The GPUs there are dealt out in turn, unless one is named."""
    if device.type != "cuda" or device.index is not None:
        return device
    return torch.device("cuda", rank % max(torch.cuda.device_count(), 1))


@functools.lru_cache(maxsize=1)
def _shared(job: bytes, rank: int) -> object:
    version, _, packed = job.partition(b"\n")
    if version.decode() != __version__:
        raise InputError(f"a worker has torchpiv {__version__}, but the run has {version.decode()}; install the same")
    opener, device = pickle.loads(packed)
    return opener(own_device(device, rank))


def let_go() -> bool:
    """Free what is kept between tasks, unless one is running; and say whether none is."""
    if not _turn.acquire(blocking=False):
        return False
    _shared.cache_clear()
    gc.collect()
    release_freed_memory()
    _turn.release()
    return True


def work(job: bytes, task: Task, threads: int, neighbours: int, rank: int) -> tuple[Outcome, list[Event]]:
    """Do a task on at most `threads` threads, leaving their share to the `neighbours` workers on this machine.

    It is number `rank` among them. `job` is a line with the version, then the pickled opener and device. The
    events come back without their tensors.
    """
    events: list[Event] = []
    with _turn:
        prepare()
        torch.set_num_threads(max(1, min(threads, (os.cpu_count() or 1) // neighbours)))
        outcome = perform(_shared(job, rank), task, lambda e: events.append(Event(e.stage, e.step, e.total, e.scalars)))
    return outcome, events
