"""The workers of a Dask client, as they join, pause and leave."""

import logging
from collections.abc import Iterable
from itertools import count
from time import monotonic
from typing import Any

from torchpiv.errors import InputError
from torchpiv.pipeline.campaign.worker import let_go

_LONELY = 30.0  # seconds without a worker, after which the user is told
_STALLED = 8.0  # seconds that a worker may stay paused with nothing left to free
_LOG = logging.getLogger("torchpiv")


class Crew:
    """Who can take a task. Dask pauses a worker that nears its memory limit, and says nothing to the client.

    Attributes:
        threads: Of each worker that is not paused, by address.
    """

    def __init__(self, client: Any) -> None:
        self.client, self.threads = client, dict[str, int]()
        self._ranks: dict[str, tuple[str, int]] = {}
        self._idle: dict[str, float] = {}  # since when each paused worker has had nothing to do or to free
        self._seen, self._told = monotonic(), False

    def count(self) -> None:
        """Look again. If all workers stay paused, that is an error."""
        workers, now = self.client.scheduler_info(n_workers=-1).get("workers", {}), monotonic()
        self.threads = {address: own["nthreads"] for address, own in workers.items() if own["status"] == "running"}
        self._ranks = {address: place for address, place in self._ranks.items() if address in workers}
        for address in sorted(workers.keys() - self._ranks.keys()):
            places = ((workers[address]["host"], rank) for rank in count())
            self._ranks[address] = next(place for place in places if place not in self._ranks.values())
        paused = [address for address, own in workers.items() if own["status"] == "paused"]
        asked = [address for address in paused if address not in self._idle]
        freed = self.client.run(let_go, workers=asked, on_error="ignore") if asked else {}
        self._idle = {a: self._idle.get(a, now) for a in paused if a in self._idle or freed.get(a)}
        if stalled := [address for address, since in self._idle.items() if now - since > _STALLED]:
            limit = f"{(workers[stalled[0]]['memory_limit'] or 0) / 1e9:.2g} GB"
            cause = f"paused for lack of memory, under a limit of {limit}; give them more, or use --memory-limit 0"
            if len(stalled) == len(workers):
                raise InputError(f"all Dask workers have {cause}, and run again to resume")
            if not self._told:
                _LOG.warning("torchpiv: %d workers have %s", len(stalled), cause)
                self._told = True
        if workers:
            self._seen = now
        elif now - self._seen > _LONELY:
            _LOG.warning("torchpiv: the scheduler has no workers; waiting for some")
            self._seen = float("inf")

    def stuck(self, futures: Iterable[Any]) -> list[Any]:
        """Those of `futures` that wait on a paused worker."""
        idle = [address for address, since in self._idle.items() if monotonic() - since > _STALLED / 4]
        keys = {key for own in self.client.processing(idle).values() for key in own} if idle else ()
        return [future for future in futures if future.key in keys]

    def place(self, address: str) -> tuple[int, int]:
        """How many workers this one's machine has, and its own number among them, which it keeps."""
        host, rank = self._ranks[address]
        return sum(other == host for other, _ in self._ranks.values()), rank
