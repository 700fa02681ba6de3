"""A lock between processes, also on the file systems of clusters, which often have none."""

import errno
import os
import socket
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

_UNSUPPORTED = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL)
_BEAT, STALE = 5.0, 60.0  # seconds between signs of life, and without one until a marker counts as abandoned


def _has_locks(folder: Path) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder, prefix=".") as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            return False
    return True


def _abandoned(marker: Path) -> bool:
    """Whether the process that a marker names is gone. Its age is by the file server's clock, not this machine's."""
    host, _, process = marker.read_text(encoding="utf-8", errors="replace").strip().rpartition(" ")
    if host == socket.gethostname() and process.isdecimal():
        try:
            os.kill(int(process), 0)
        except ProcessLookupError:
            return True
        except (PermissionError, OverflowError):
            pass
    with tempfile.TemporaryFile(dir=marker.parent, prefix=".") as probe:
        return os.fstat(probe.fileno()).st_mtime - marker.stat().st_mtime > STALE


class Lock:
    """Of a folder. It ends with its process: at once, or without the system's locks after `STALE` seconds at most."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._marker = folder, folder / ".running"
        self._native: FileLock | None = None
        self._released = threading.Event()

    def acquire(self) -> bool:
        """Take it, unless another holds it."""
        if _has_locks(self._folder):
            self._native = FileLock(self._folder / ".lock", timeout=0, thread_local=False)
            with suppress(Timeout):
                return bool(self._native.acquire())
            return False
        with suppress(FileNotFoundError):
            if _abandoned(self._marker):
                self._marker.unlink()
        try:
            with self._marker.open("x", encoding="utf-8") as file:
                file.write(f"{socket.gethostname()} {os.getpid()}\n")
        except FileExistsError:
            return False
        threading.Thread(target=self._keep_alive, daemon=True).start()
        return True

    def _keep_alive(self) -> None:
        while not self._released.wait(_BEAT):
            with suppress(OSError):
                os.utime(self._marker)

    def release(self) -> None:
        """Give it up, after `acquire` has succeeded."""
        self._released.set()
        if self._native:
            self._native.release()
        else:
            with suppress(OSError):
                self._marker.unlink()
