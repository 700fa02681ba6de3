import os
import platform
import subprocess
import sys

import pytest

from torchpiv.pipeline.campaign import heap

# As on a Dask worker: large blocks that come and go in a thread. The file is run alone, to spare torch's import.
WORKER = """
import resource, runpy, sys, threading
heap, faults = runpy.run_path(sys.argv[1]), []
def work():
    for step in (None, None, "keep_freed_memory", None, "release_freed_memory"):
        heap.get(step, int)()
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        blocks = [b"x" * (8 << 20) for _ in range(12)]
        del blocks
        faults.append(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
thread = threading.Thread(target=work)
thread.start()
thread.join()
print(*faults)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other C libraries are left alone")
def test_freed_memory_is_reused_until_it_is_released():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    printed = subprocess.check_output([sys.executable, "-c", WORKER, heap.__file__], env=environment)
    _, usual, _, kept, released = map(int, printed.split())
    assert kept < usual / 10 and released > usual / 2, printed
