"""Time, memory and accuracy beside OpenLPT, on the full-size 0.1 ppp case and on OpenLPT's own sample.

Both programs are timed twice: the call that takes images in memory to particles, and the whole process.
"""

import argparse
import json
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from common import SHARED, WORK, YARDSTICK, make_case, require_shared, score, timed, torchpiv

from torchpiv import Particles, load_experiment, read_particles, reconstruct
from torchpiv.synthetic import score_particles

SAMPLE = SHARED / "real" / "openlpt_single"


def score_sample(out: Path) -> dict[str, float]:
    """Within 0.08 mm of the sample's true positions."""
    true = Particles(torch.tensor(np.loadtxt(SAMPLE / "true_positions.csv", delimiter=",")))
    undetected, ghosts, error = score_particles(read_particles(out / "particles_0000.csv"), true, radius=0.08)
    return {"undetected_percent": round(100 * undetected, 3), "ghost_percent": round(100 * ghosts, 3), "mm": error}


def call(case: Path, repeats: int) -> float:
    """The median seconds of `reconstruct`, once its kernels are loaded."""
    experiment, times = load_experiment(case), []
    images = experiment.images(0)
    for _ in range(repeats + 1):
        start = time.perf_counter()
        reconstruct(images, experiment.cameras, experiment.volume)
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def process(command: str, case: Path, out: Path, repeats: int) -> dict:
    """The figures of the median run, with its stages."""
    runs = []
    for _ in range(repeats):
        figures = torchpiv(*command.split(), case, "--out", out, "--overwrite")
        runs.append(figures | {"stages": json.loads((out / "summary.json").read_text())["seconds"]})
    return sorted(runs, key=lambda figures: figures["seconds"])[repeats // 2]


def main() -> None:
    """Measure and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", help="the Python of an environment with openlpt==2.2.4 and opencv-python-headless")
    parser.add_argument("--case-options", default="", help="for OpenLPT on the full-size case")
    parser.add_argument("--sample-options", default="--reduced 1", help="for OpenLPT on its sample")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--seed", type=int, default=41)
    args = parser.parse_args()
    require_shared()
    full, out = make_case("--ppp 0.1", args.seed), WORK / "results" / "speed"
    print("--help", timed(sys.executable, "-m", "torchpiv", "--help")[0])
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        for state in ("compiling", "cached"):
            print(f"demo, {state}", torchpiv("demo", "--out", out / "demo"))
    del os.environ["NUMBA_CACHE_DIR"]
    for case, script, options, judge in (
        (SAMPLE, Path(__file__).with_name("openlpt_sample.py"), args.sample_options, score_sample),
        (full, YARDSTICK / "openlpt_peer.py", args.case_options, lambda folder: score(full, folder)),
    ):
        theirs, printed = timed(args.peer, "-B", script, case, out / "peer", *options.split())
        their_call, our_call = float(printed.split()[-1]), call(case, args.repeats)
        print(f"\n{case.name}\nOpenLPT: call {their_call:.2f} s, process {theirs}, {judge(out / 'peer')}")
        print(f"torchpiv: call {our_call:.2f} s, {their_call / our_call:.1f} times as fast")
        for command in ("reconstruct --frames 0:1", "run")[: 1 + (case == full)]:
            ours = process(command, case, out / "ours", args.repeats)
            print(f"{command}: {ours['seconds'] / their_call:.2f} of OpenLPT's call; {ours}, {judge(out / 'ours')}")


if __name__ == "__main__":
    main()
