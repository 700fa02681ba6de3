"""The files of a folder of results.

Only the run that holds the folder's lock puts files into it. Tasks write into `.work`, and their files are then
moved into place, so a run can be killed at any moment.
"""

import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from torchpiv.errors import InputError
from torchpiv.io.atomic import atomic, writing
from torchpiv.version import __version__

_PATTERNS = ("particles_[0-9]*.csv", "pairs_[0-9]*.csv", "flow_[0-9]*.nc", "corrected_cam[0-9]*.json", "report.html")


@contextmanager
def locked(path: Path) -> Iterator["Folder"]:
    """The folder at `path`, created if need be and locked against other runs."""
    lock = FileLock(path / ".lock", timeout=0)
    with writing(path):
        path.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout as error:
            raise InputError(f"{path}: another run is writing there; wait for it, or choose another --out") from error
    try:
        yield Folder(path)
    finally:
        lock.release()


def handover_name(frame: int) -> str:
    """The file name of a frame's handover. Another release has other contents, and starts afresh."""
    return f"handover_{frame:04d}_{__version__}.npz"


class Folder:
    """A locked folder.

    Attributes:
        path: Where.
        work: The hidden folder of tasks and handovers.
        earlier: The result files that were there when it was opened.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.work = path, path.absolute() / ".work"
        self.earlier = [file for pattern in _PATTERNS for file in path.glob(pattern)]

    def prepare(self) -> None:
        """Remove what a killed run left half done, and fail before the work if nothing can be written."""
        for path in [*self.work.glob("task-*"), *self.path.glob(".partial-*")]:
            shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink(missing_ok=True)
        with atomic(self.work / "probe") as probe:
            probe.write_text("\n")

    def clear(self) -> None:
        """Delete the `earlier` results, and their handovers."""
        for path in [*self.earlier, *self.work.glob("handover_*")]:
            path.unlink(missing_ok=True)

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
        for path in sorted(staging.glob("[!.]*")):
            path.replace((self.work if path.suffix == ".npz" else self.path) / path.name)

    def write(self, name: str, text: str) -> None:
        """Replace a text file, whole or not at all."""
        with atomic(self.path / name) as partial:
            partial.write_text(text, encoding="utf-8", errors="replace")
