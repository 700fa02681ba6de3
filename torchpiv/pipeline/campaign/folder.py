"""The files of a folder of results.

Only the run that holds the folder's lock puts files into it. Tasks write into `.work`, and their files are then
moved into place, so a run can be killed at any moment. Nothing is deleted that the folder's summary does not list.
"""

import json
import re
import shutil
import uuid
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from torchpiv.errors import InputError, doubt
from torchpiv.io.atomic import atomic, is_among, move, refuse_existing, remove, writing
from torchpiv.io.locks import STALE, Lock
from torchpiv.io.results.listing import DAMAGED, RESULT_NAME, listed
from torchpiv.version import __version__

_HALF_DONE = re.compile(r"task-[0-9a-f]{32}|\.partial-\d+-.+|probe")
_HANDOVER = re.compile(r"handover_\d{4,}.*\.npz")


@contextmanager
def locked(path: Path, inputs: Sequence[Path] = ()) -> Iterator["Folder"]:
    """The folder at `path`, created if need be and locked against other runs. `inputs` in it are never touched."""
    lock = Lock(path)
    with writing(path):
        path.mkdir(parents=True, exist_ok=True)
        if not lock.acquire():
            raise InputError(
                f"{path}: another run is writing there; wait for it, or choose another --out (one that was killed on "
                f"another machine lets go within {STALE:.0f} seconds)"
            )
    try:
        yield Folder(path, inputs)
    finally:
        lock.release()


def handover_name(frame: int, film: bool = False) -> str:
    """The file name of a frame's handover. Another release has other contents, and starts afresh."""
    return f"handover_{frame:04d}_{'film_' * film}{__version__}.npz"


def _named(folder: Path, pattern: re.Pattern[str]) -> list[Path]:
    return sorted(path for path in folder.glob("*") if pattern.fullmatch(path.name))


def _discard(paths: list[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            shutil.rmtree(path) if path.is_dir() else path.unlink()


class Folder:
    """A locked folder.

    Attributes:
        path: Where.
        work: The hidden folder of tasks and handovers.
        inputs: The files that the job reads.
        earlier: The other files that were named like results when it was opened.
        listed: The names that its summary listed then.
    """

    def __init__(self, path: Path, inputs: Sequence[Path]) -> None:
        self.path, self.work, self.inputs = path, path.absolute() / ".work", inputs
        self.earlier = [file for file in _named(path, RESULT_NAME) if not is_among(file, inputs)]
        self.listed, self._sharing = set[str](), False
        with suppress(*DAMAGED):
            self.listed = set(listed(json.loads(self.read("summary.json"))))

    def share(self, names: Collection[str]) -> None:
        """Leave alone the results with these `names`, which are another job's, and its handovers."""
        self.earlier, self._sharing = [file for file in self.earlier if file.name not in names], True

    def _handovers(self) -> list[Path]:
        return [] if self._sharing else _named(self.work, _HANDOVER)

    def prepare(self) -> None:
        """Remove what a killed run left half done, and fail before the work if nothing can be written."""
        _discard([*_named(self.work, _HALF_DONE), *_named(self.path, re.compile(r"\.partial-\d+-.+"))])
        with atomic(self.work / "probe") as probe:
            probe.write_text("\n")

    def clear(self) -> None:
        """Delete those `earlier` files that the summary listed, and their handovers."""
        remove([*(file for file in self.earlier if file.name in self.listed), *self._handovers()])

    def question_others(self, own: Sequence[str]) -> None:
        """Warn of `earlier` files that are still there, and not among the job's `own`."""
        others = [file for file in self.earlier if file.name not in self.listed.union(own) and file.exists()]
        if others:
            doubt(
                f"{len(others)} files look like results but are no part of these, such as {others[0]}; move them away"
            )

    def tidy(self) -> None:
        """Remove the hidden folder, unless it holds someone else's files."""
        _discard([*_named(self.work, _HALF_DONE), *self._handovers()])
        with suppress(OSError):
            self.work.rmdir()

    def holds(self, *names: str) -> bool:
        """Whether all these files are there."""
        return all((self.path / name).exists() for name in names)

    def staging(self) -> Path:
        """A new place for a task's files."""
        return self.work / f"task-{uuid.uuid4().hex}"

    def admit(self, staging: Path) -> None:
        """Move a task's files into place."""
        if not staging.is_dir():
            raise InputError(f"{self.path}: a worker's files did not arrive; all machines must share this folder")
        moves = {p: (self.work if p.suffix == ".npz" else self.path) / p.name for p in sorted(staging.glob("[!.]*"))}
        refuse_existing(moves.values(), True, self.inputs)
        for source, target in moves.items():
            move(source, target)

    def read(self, name: str) -> str:
        """A text file's content; nothing if it cannot be read."""
        try:
            return (self.path / name).read_text(encoding="utf-8")
        except (OSError, ValueError):
            return ""

    def write(self, name: str, text: str) -> None:
        """Replace a text file, whole or not at all."""
        with atomic(self.path / name) as partial:
            partial.write_text(text, encoding="utf-8", errors="replace")
