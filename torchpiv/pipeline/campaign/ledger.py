"""A job's account in `summary.json`, and the one rule by which a folder is resumed or refused."""

import json
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchpiv.errors import InputError, doubt
from torchpiv.io.results.grid_files import FORMAT_VERSION
from torchpiv.io.results.listing import DAMAGED
from torchpiv.pipeline.campaign.causes import Warnings
from torchpiv.pipeline.campaign.folder import Folder
from torchpiv.pipeline.campaign.tasks import Outcome
from torchpiv.version import __version__

_LISTED = 5  # failures that an error names


def heading() -> dict[str, Any]:
    """What the summary of any folder starts with."""
    return {"format_version": FORMAT_VERSION, "torchpiv_version": __version__, "frames": {}, "pairs": {}, "images": {}}


def _given(value: object) -> object:
    """`value` without the settings that are left to be estimated, of which a later release may have more."""
    return {k: _given(v) for k, v in value.items() if v is not None} if isinstance(value, dict) else value


def _stored(folder: Folder, overwrite: bool) -> dict[str, Any] | None:
    """The folder's summary, if it has one. One that cannot be read raises a `DAMAGED` error, unless to `overwrite`."""
    if not folder.holds("summary.json"):
        return None
    try:
        return dict(json.loads((folder.path / "summary.json").read_text(encoding="utf-8")))
    except DAMAGED:
        if not overwrite:
            raise
        return None


def in_order(entries: Mapping[str, Any]) -> dict[str, Any]:
    """`entries` by the frames that they are named after."""
    return dict(sorted(entries.items(), key=lambda item: int(item[0])))


class Ledger(ABC):
    """The inputs, settings, warnings, failures and seconds of one job.

    A subclass says where they stand in `summary.json`, what it lists beside them, and in which words it refuses.

    Attributes:
        job: The inputs and settings, as JSON holds them.
        values: The job's part of the summary.
        shared: Whether the rest of the summary, and the report, are another job's.
    """

    def __init__(self, job: Mapping[str, Any]) -> None:
        self.job: dict[str, Any] = json.loads(json.dumps(job))
        self.values: dict[str, Any] = self.job | {"warnings": [], "failures": []}
        self.warnings = Warnings()
        self.shared = False
        self._seconds: dict[str, float] = {}
        self._counted = time.perf_counter()

    @property
    @abstractmethod
    def entries(self) -> dict[str, dict[str, Any]]:
        """What the job lists for each frame, by the frame's name."""

    @abstractmethod
    def record(self, outcome: Outcome) -> None:
        """List what a task has written."""

    @abstractmethod
    def current(self) -> dict[str, Any]:
        """The whole of `summary.json`, up to now."""

    @abstractmethod
    def _own(self, folder: Folder, earlier: dict[str, Any] | None) -> dict[str, Any] | None:
        """This job's part of the `earlier` summary, if it has one. What is another job's is set aside."""

    @abstractmethod
    def _refusal(self, folder: Path, key: str | None = None, earlier: object = None) -> InputError:
        """For a `folder` whose job had the `earlier` value for a `key`; without one, its summary is of no use."""

    def resume(self, folder: Folder, overwrite: bool) -> bool:
        """Go on from the results of the same job in `folder`, and say whether there are any.

        Unless they are to be overwritten, the results of other inputs or settings are refused, and so are files
        that the summary does not account for. Nothing is written.
        """
        try:
            earlier = _stored(folder, overwrite)
            own = self._own(folder, earlier)
            if overwrite or (own is None and not folder.earlier):
                return False
            if earlier is None or own is None:
                raise self._refusal(folder.path)
            for key, value in self.job.items():
                if _given(own[key]) != _given(value):
                    raise self._refusal(folder.path, key, own[key])
            self._adopt(folder.path, earlier, own)
        except InputError:
            raise
        except DAMAGED as error:
            raise self._refusal(folder.path) from error
        return True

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

    def refuse_failures(self, folder: Path) -> None:
        """Raise if a task failed, and say whether `folder` holds the results of others."""
        if failures := self.values["failures"]:
            more = f"\n... and {len(failures) - _LISTED} more; see summary.json" if len(failures) > _LISTED else ""
            kept = f"\nThe other results are in {folder}." if self.entries else ""
            raise InputError("\n".join(failures[:_LISTED]) + more + kept)

    def _adopt(self, folder: Path, earlier: dict[str, Any], own: dict[str, Any]) -> None:
        """Go on from the job's `own` part of the `earlier` summary. What failed then is tried again.

        A subclass also checks that what is listed came from today's inputs, and refuses the `folder` if not.
        """
        self.values = own | {"failures": []}
        self.warnings = Warnings(own["warnings"])
        self._seconds = own.get("seconds", {}).copy()
        if notes := own["warnings"]:
            doubt(f"the results that are kept have {len(notes)} warnings in summary.json; the first is: {notes[0]}")

    def _count_seconds(self) -> None:
        now = time.perf_counter()
        self.charge({"total": now - self._counted})
        self._counted = now
        self.values["seconds"] = {stage: round(value, 3) for stage, value in self._seconds.items()}
