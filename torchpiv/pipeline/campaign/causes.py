"""A run's warnings, with each cause said once."""

import re
from collections.abc import Iterable, Sequence
from itertools import groupby

from torchpiv.errors import doubt

_LABEL = re.compile(r"frames? ((?:\d+(?:, | to | and )?)+): ")
_SHARE = re.compile(r"\d+(\.\d+)?%")


def _label(frames: Iterable[int]) -> str:
    """Such as "frames 0 to 3 and 7"."""
    runs = [
        [frame for _, frame in run] for _, run in groupby(enumerate(sorted(frames)), lambda item: item[1] - item[0])
    ]
    parts = [part for run in runs for part in (map(str, run) if len(run) < 3 else [f"{run[0]} to {run[-1]}"])]
    listed = parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"
    return f"frame {listed}" if listed.isdigit() else f"frames {listed}"


class Warnings:
    """Messages that differ only in their percentages have one cause, and the first stands for all.

    `earlier` are the `messages` of a run that is resumed.
    """

    def __init__(self, earlier: Sequence[str] = ()) -> None:
        self._causes: dict[str, tuple[str, set[int]]] = {}
        self._unsaid: dict[str, None] = {}
        for message in earlier:
            label = _LABEL.match(message)
            spans = re.findall(r"(\d+)(?: to (\d+))?", label[1]) if label else []
            self.add(
                message[label.end() if label else 0 :], [f for a, b in spans for f in range(int(a), int(b or a) + 1)]
            )
        self._unsaid.clear()

    def add(self, message: str, frames: Iterable[int] = ()) -> None:
        """Note that `message` holds for `frames`, or for the whole run."""
        cause = _SHARE.sub("%", message)
        self._causes.setdefault(cause, (message, set()))[1].update(frames)
        self._unsaid[cause] = None

    def note(self, messages: Iterable[str]) -> None:
        """Keep `messages` that the user has already been given."""
        for message in messages:
            self._causes.setdefault(_SHARE.sub("%", message), (message, set()))

    def _text(self, cause: str) -> str:
        message, frames = self._causes[cause]
        return f"{_label(frames)}: {message}" if frames else message

    @property
    def messages(self) -> list[str]:
        """One for each cause, with its frames."""
        return [self._text(cause) for cause in self._causes]

    def issue(self) -> None:
        """Warn of what has been added since the last time."""
        unsaid, self._unsaid = self._unsaid, {}
        for cause in unsaid:
            doubt(self._text(cause))
