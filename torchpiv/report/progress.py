"""Progress bars."""

import sys
from typing import Any

from tqdm import tqdm

from torchpiv.core import Event

_SHOWN = ("particles", "unexplained", "pairs", "residual", "data")


class ProgressBars:
    """A callback that shows the current stage on standard error. Use it in a `with` block."""

    def __init__(self) -> None:
        self._bars: dict[bool, Any] = {}

    def __enter__(self) -> "ProgressBars":
        return self

    def __exit__(self, *_: object) -> None:
        for bar in self._bars.values():
            bar.close()

    def __call__(self, event: Event) -> None:
        if event.total == 1:
            return
        outer = event.stage in ("film", "sequence")
        bar = self._bars.get(outer)
        if bar is None or bar.desc != event.stage or event.step <= bar.n:
            if bar is not None:
                bar.close()
            terminal = sys.stderr.isatty()  # a log gets a line now and then instead of an animation
            bar = self._bars[outer] = tqdm(
                desc=event.stage,
                total=event.total,
                initial=event.step - 1,
                unit=" steps",
                leave=outer or not terminal,
                mininterval=0.1 if terminal else 10,
            )
        values = ((name, event.scalars[name]) for name in _SHOWN if name in event.scalars)
        bar.set_postfix_str(
            ", ".join(f"{name} {x if isinstance(x, int) else f'{x:.2g}'}" for name, x in values),
            refresh=False,
        )
        bar.update(event.step - bar.n)
