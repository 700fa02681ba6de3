"""What every job's summary keeps: its warnings, its failures and its seconds."""

import json
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchpiv.errors import InputError, doubt
from torchpiv.pipeline.campaign.causes import Warnings
from torchpiv.pipeline.campaign.tasks import Outcome

_LISTED = 5  # failures that an error names


def given(value: object) -> object:
    """`value` without the settings that are left to be estimated, of which a later release may have more."""
    return {k: given(v) for k, v in value.items() if v is not None} if isinstance(value, dict) else value


def stored(folder: Path) -> dict[str, Any]:
    """The content of a folder's summary; or one of the `DAMAGED` errors."""
    return dict(json.loads((folder / "summary.json").read_text(encoding="utf-8")))


def in_order(entries: Mapping[str, Any]) -> dict[str, Any]:
    """`entries` by the frames that they are named after."""
    return dict(sorted(entries.items(), key=lambda item: int(item[0])))


class Ledger(ABC):
    """The `values` of one `job`, which holds its inputs and settings."""

    def __init__(self, job: Mapping[str, Any]) -> None:
        self.job: dict[str, Any] = json.loads(json.dumps(job))
        self.values: dict[str, Any] = self.job | {"warnings": [], "failures": []}
        self.warnings, self._seconds, self._counted = Warnings(), dict[str, float](), time.perf_counter()

    @abstractmethod
    def record(self, outcome: Outcome) -> None:
        """List what a task has written."""

    @abstractmethod
    def current(self) -> dict[str, Any]:
        """The whole of `summary.json`, up to now."""

    def warn(self, messages: Sequence[str], frames: Sequence[int] = ()) -> None:
        """Keep warnings. Those about `frames` wait for `warnings.issue`, to be said once for all that share them."""
        for message in messages:
            self.warnings.add(message, frames)
        self.values["warnings"] = self.warnings.messages
        if not frames:
            self.warnings.issue()

    def charge(self, seconds: Mapping[str, float]) -> None:
        """Add to the time of stages."""
        self._seconds |= {stage: self._seconds.get(stage, 0.0) + value for stage, value in seconds.items()}

    def _adopt(self, earlier: dict[str, Any]) -> None:
        """Go on from the `earlier` values of the same job. What failed then is tried again."""
        self.values, self.warnings = earlier | {"failures": []}, Warnings(earlier["warnings"])
        self._seconds = earlier.get("seconds", {}).copy()
        if notes := earlier["warnings"]:
            doubt(f"the results that are kept have {len(notes)} warnings in summary.json; the first is: {notes[0]}")

    def _count_seconds(self) -> None:
        now = time.perf_counter()
        self.charge({"total": now - self._counted})
        self._counted = now
        self.values["seconds"] = {stage: round(value, 3) for stage, value in self._seconds.items()}

    def _refuse_failures(self, folder: Path, others: bool) -> None:
        """Raise if a task failed, and say whether there are `others` that did not."""
        if failures := self.values["failures"]:
            more = f"\n... and {len(failures) - _LISTED} more; see summary.json" if len(failures) > _LISTED else ""
            kept = f"\nThe other results are in {folder}." if others else ""
            raise InputError("\n".join(failures[:_LISTED]) + more + kept)
