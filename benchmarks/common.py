"""What the benchmarks share: yardstick cases, timed processes, and results that are kept between runs."""

import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
WORK = Path(os.environ.get("TORCHPIV_BENCHMARK_DIR", ROOT / "benchmarks" / "work"))
SHARED = ROOT.parent / "shared"
YARDSTICK = SHARED / "yardstick"
# A child's peak memory starts from its parent's, so a small process stands in between.
_WATCHER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print("", time.perf_counter() - start, usage.ru_maxrss)
sys.exit(status != 0)
"""


def require_shared() -> None:
    """End the benchmark if the independent generator and the recordings are absent."""
    if not SHARED.is_dir():
        print(f"skipped: this benchmark needs {SHARED}, which is not part of the project")
        raise SystemExit(0)


def yardstick(script: str, *args: object, python: str = sys.executable) -> str:
    """Run one of the yardstick's scripts and return what it prints."""
    command = [python, "-B", str(YARDSTICK / script), *map(str, args)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def make_case(options: str, seed: int) -> Path:
    """The folder of a yardstick case, generated if need be."""
    folder = WORK / "cases" / f"{seed}{options.replace('--', '').replace(' ', '_')}"
    if not (folder / "truth.npz").exists():
        yardstick("make_case.py", folder, "--seed", seed, *options.split())
    return folder


def timed(*command: object, threads: int | None = None) -> tuple[dict[str, float], str]:
    """Run a process; return its seconds from start to exit and its peak gigabytes, and what it prints."""
    environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    command = (sys.executable, "-S", "-c", _WATCHER, *command)
    done = subprocess.run(list(map(str, command)), env=environment, stdout=subprocess.PIPE, text=True, check=True)
    printed, seconds, kilobytes = done.stdout.rsplit(" ", 2)
    return {"seconds": round(float(seconds), 2), "gigabytes": round(int(kilobytes) * 1024 / 1e9, 2)}, printed


def torchpiv(*args: object, threads: int | None = None) -> dict[str, float]:
    """The figures of `timed` for one of the package's commands, from bytecode as after an install."""
    compileall.compile_dir(ROOT / "torchpiv", quiet=2)
    return timed(sys.executable, "-P", "-m", "torchpiv", *args, "--quiet", threads=threads)[0]


def score(case: Path, out: Path, frame: int = 0) -> dict[str, float]:
    """The yardstick's scores of a frame and of the pair that starts there. Its flow is steady."""
    with tempfile.TemporaryDirectory() as folder:
        truth = dict(np.load(case / "truth.npz"))
        np.savez(Path(folder) / "truth.npz", **truth | {"tracks": truth["tracks"][frame:]})
        for path in out.glob(f"*_{frame:04d}.*"):
            shutil.copy(path, Path(folder) / path.name.replace(f"{frame:04d}", "0000"))
        return json.loads(yardstick("score.py", folder, folder))


def best_weight(error: Callable[[float], float], start: float = 1.0) -> tuple[float, float]:
    """The weight, `start` times a power of 2, whose `error` is below both neighbours', and that error."""
    errors = {start * factor: error(start * factor) for factor in (0.5, 1, 2)}
    while (best := min(errors, key=errors.__getitem__)) in (min(errors), max(errors)) and len(errors) < 9:
        beyond = best * (2 if best == max(errors) else 0.5)
        errors[beyond] = error(beyond)
    return best, errors[best]


def remembered(name: str, compute: Callable[[], Any]) -> Any:
    """The result stored under `name`, computed only if there is none. Delete its file to measure again."""
    path = WORK / "figures" / f"{name}.json"
    if not path.exists():
        text = json.dumps(compute())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return json.loads(path.read_text())
