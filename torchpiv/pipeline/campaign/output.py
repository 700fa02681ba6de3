"""Taking the outcomes of a job's tasks into the folder, the summary and the report."""

import json
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import TracebackType
from typing import Any, Generic, Self, TypeVar

from torchpiv.errors import collecting, doubt
from torchpiv.io.atomic import HeldError, WriteError, writing
from torchpiv.io.results.listing import listed, outdated
from torchpiv.pipeline.campaign.folder import Folder, locked
from torchpiv.pipeline.campaign.ledger import Ledger
from torchpiv.pipeline.campaign.tasks import Outcome
from torchpiv.report.page import Report

_SAVING = 0.03  # the most that rewriting a long summary may take of the time
L = TypeVar("L", bound=Ledger)


class Output(Generic[L]):
    """Keeps the three in step. `claimed` says that the folder's files are already this job's.

    If a `with` block fails, all that was taken until then is listed.
    """

    def __init__(self, folder: Folder, summary: L, report: Report, claimed: bool) -> None:
        self.folder = folder
        self.summary = summary
        self.report = report
        self._claimed = claimed
        self._due = 0.0
        self._spent: list[Path] = []

    @classmethod
    @contextmanager
    def open(cls, path: Path, summary: L, overwrite: bool, title: str, inputs: Sequence[Path]) -> Iterator[Self]:
        """The output of a job in the folder `path`, locked against other runs.

        Args:
            path: Where.
            summary: The job's. Results of the same job are resumed; others are never mixed in or silently replaced.
            overwrite: Start afresh, whatever is there.
            title: Names the inputs in the report, unless that is another job's.
            inputs: Files that are neither deleted nor replaced, whatever their names.
        """
        with locked(path, inputs) as folder:
            resumed = summary.resume(folder, overwrite)
            report = Report("" if summary.shared else title)
            if resumed or summary.shared:
                report.restore(folder.read("report.html"))
            folder.prepare()
            yield cls(folder, summary, report, resumed)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        if error is not None:
            with suppress(WriteError):
                self.flush()

    def take(self, outcome: Outcome, label: bool = True) -> None:
        """Move a task's files into place. With `label`, its warnings name its frames."""
        task, summary = outcome.task, self.summary
        summary.charge(outcome.seconds)
        failure = outcome.failure or self._admit(outcome)
        if failure:
            first, last, word = task.frames[0], task.frames[-1], "and" if len(task.frames) == 2 else "to"
            where = f"frame {first}" if first == last else f"frames {first} {word} {last}"
            summary.values["failures"].append(f"{where}: {failure}")
        summary.values["failures"] += [f"frame {frame}: {text}" for frame, text in outcome.failures.items()]
        for frame, notes in outcome.notes.items():
            summary.warn(notes, (frame,))
        shutil.rmtree(task.staging, ignore_errors=True)
        summary.warn(outcome.warnings, task.frames if label else ())
        if self._claimed and time.perf_counter() >= self._due:
            with suppress(HeldError):  # the next time will do
                self._save()

    def _admit(self, outcome: Outcome) -> str:
        """Make an outcome one of the results, or say why another program prevents that."""
        with writing(self.folder.path):
            notes: list[str] = []
            with collecting(notes):
                self._claim()
            if notes:
                self.summary.warn(notes)
            if outcome.report.sections:
                self.report.sections = outcome.report.sections | self.report.sections
                with suppress(HeldError):
                    self._show()
            try:
                self.folder.admit(outcome.task.staging)
            except HeldError as error:
                return f"{error}, and run again"
        self.summary.record(outcome)
        self._spent += outcome.spent
        return ""

    def flush(self) -> None:
        """Write the summary and the report, if there are results."""
        self.summary.warnings.issue()
        if self._claimed:
            self._save()
            try:
                self._show()
            except HeldError as error:
                doubt(f"{error}, and run again to bring it up to date")

    def finish(self) -> dict[str, Any]:
        """Tidy the folder, and return the summary; or raise if a task failed."""
        self.flush()
        if self._claimed:
            self.folder.question_others(listed(self._saved))
        if self._claimed or not self.folder.earlier:  # otherwise the handovers are another job's
            self.folder.tidy()
        values = self._saved if self._claimed else self.summary.current()
        if note := outdated(values):
            doubt(note)
        self.summary.refuse_failures(self.folder.path)
        return values

    def _claim(self) -> None:
        """Make the folder this job's. Old results go only now that there is something to replace them with."""
        if not self._claimed:
            self._save()  # first, so that nothing is deleted if the summary cannot be replaced
            self._claimed = True
            self.folder.clear()

    def _save(self) -> None:
        start, self._saved = time.perf_counter(), self.summary.current()
        self.folder.write("summary.json", json.dumps(self._saved, indent=2) + "\n")
        while self._spent:
            self._spent.pop().unlink(missing_ok=True)
        self._due = start + (time.perf_counter() - start) / _SAVING

    def _show(self) -> None:
        self.folder.write("report.html", self.report.render(self.summary.current()))
