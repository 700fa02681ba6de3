"""What the benchmarks share: yardstick cases, timed processes, and results that are kept between runs."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
WORK = Path(os.environ.get("TORCHPIV_BENCHMARK_DIR", ROOT / "benchmarks" / "work"))
SHARED = ROOT.parent / "shared"
YARDSTICK = SHARED / "yardstick"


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


def torchpiv(*args: object, threads: int | None = None) -> dict[str, float]:
    """Run a command in a process of its own; return its seconds from start to exit, and its peak gigabytes."""
    environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    command = [sys.executable, "-P", "-m", "torchpiv", *map(str, args), "--quiet"]
    start = time.perf_counter()
    process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return {"seconds": round(time.perf_counter() - start, 1), "gigabytes": round(usage.ru_maxrss * 1024 / 1e9, 2)}


def remembered(name: str, compute: Callable[[], Any]) -> Any:
    """The result stored under `name`, computed only if there is none. Delete its file to measure again."""
    path = WORK / "figures" / f"{name}.json"
    if not path.exists():
        text = json.dumps(compute())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return json.loads(path.read_text())
