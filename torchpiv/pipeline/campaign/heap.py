"""Having the C library reuse the memory of freed tensors.

glibc hands it back to the system, the more eagerly under Dask, and then each page of the next tensor is a fault.
"""

import ctypes
import platform

_M_TOP_PAD, _M_MMAP_THRESHOLD = -2, -3  # glibc's names and numbers
_REUSED = 32 << 20  # bytes of the largest block that it can be told to reuse
_KEPT = 256 << 20  # bytes that stay with the process; no less than a thread's heap, which would go as a whole


def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def keep_freed_memory() -> None:
    """For the rest of this process, which must be the package's own or a worker."""
    if libc := _glibc():
        libc.mallopt(_M_MMAP_THRESHOLD, _REUSED)
        libc.mallopt(_M_TOP_PAD, _KEPT)


def release_freed_memory() -> None:
    """Hand back what has been kept."""
    if libc := _glibc():
        libc.malloc_trim(0)
