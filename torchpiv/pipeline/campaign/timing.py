"""Seconds spent in each stage."""

import time
from collections import defaultdict

from torchpiv.core import Callback, Event


class Stopwatch:
    """A callback that passes events on to `callback`, and charges the time before each to its stage."""

    def __init__(self, callback: Callback) -> None:
        self.callback = callback
        self.seconds: dict[str, float] = defaultdict(float)
        self._last = time.perf_counter()

    def lap(self, stage: str) -> None:
        """Charge the time since the last lap to `stage`."""
        now = time.perf_counter()
        self.seconds[stage] += now - self._last
        self._last = now

    def __call__(self, event: Event) -> None:
        self.callback(event)
        self.lap(event.stage)
