"""Accuracy on full-size yardstick cases, and the plot of error against seeding density."""

import argparse
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
from common import ROOT, WORK, YARDSTICK, make_case, remembered, require_shared, score, torchpiv, yardstick
from matplotlib.figure import Figure

from torchpiv import read_flow
from torchpiv.core.field import interpolate

DENSITIES = (0.05, 0.1, 0.15, 0.2, 0.25)
LAB = "--lab --noise 0.01 --frames 5"
OPTICS = "--size 256 256 352 --lab --noise 0.01 --optics all"
# The generator's options, and the command.
CASES = {f"default-{ppp}": (f"--ppp {ppp}", "run") for ppp in DENSITIES}
CASES |= {f"paper-{ppp}": (f"--ppp {ppp}", "run --method paper") for ppp in (0.05, 0.1, 0.125, 0.15, 0.175, 0.2)}
CASES |= {f"alone-{ppp}": (f"--ppp {ppp}", "reconstruct --frames 0:1") for ppp in (0.2, 0.3)}
CASES |= {
    "noise": ("--ppp 0.1 --noise 0.03", "run"),
    "dim": ("--ppp 0.1 --dimmest 0.1", "run"),
    "three-cameras": ("--ppp 0.05 --cameras 3", "run"),
    "fast": ("--ppp 0.1 --speed 5", "run"),
    "lab-0.05": (f"--ppp 0.05 {LAB}", "run"),
    "lab-nudged": (f"--ppp 0.05 {LAB} --nudge 3", "run"),
    "optics": (f"--ppp 0.08 {OPTICS}", "run"),
    "strong-optics": (f"--ppp 0.03 {OPTICS} --strength 1.8", "run"),
    "lab-0.1": (f"--ppp 0.1 {LAB}", "run"),
}
CASES["limit-0.3"] = "--ppp 0.3", "run"


def coverage(case: Path, out: Path) -> float | None:
    """The share of component errors within two stated standard deviations."""
    sys.path.insert(0, str(YARDSTICK))
    sys.dont_write_bytecode = True
    from make_case import DT, VOXEL
    from turbulence import Flow

    field, truth = read_flow(out / "flow_0000.nc"), np.load(case / "truth.npz")
    if field.std is None or truth["lab"]:  # after self-calibration the frames differ by a shift
        return None
    flow, probes = Flow(truth["velocity"]), (np.random.default_rng(1).random((20000, 3)) - 0.5) * truth["size"]
    true = torch.tensor(flow.advect(probes, 0.5) - flow.advect(probes, -0.5)) * VOXEL / DT
    points = torch.tensor(probes) * VOXEL
    return float(((field.at(points) - true).abs() < 2 * interpolate(field.std, field.volume, points)).double().mean())


def measure(name: str, seed: int, threads: int | None) -> dict[str, object]:
    """Run and score one case."""
    options, command = CASES[name]
    case, out = make_case(options, seed), WORK / "results" / f"{name}-{seed}"
    figures: dict[str, object] = {**torchpiv(*command.split(), case, "--out", out, "--overwrite", threads=threads)}
    figures |= score(case, out)
    if (last := len(list(out.glob("flow_*.nc"))) - 1) > 0:
        figures["last_pair"] = score(case, out, last)
    if "aee" in figures:
        figures["floor"] = remembered(f"floor-{case.name}", lambda: float(yardstick("floor.py", case)))
        figures["coverage"] = coverage(case, out)
    summary = json.loads((out / "summary.json").read_text())
    figures["chance"] = summary["frames"]["0000"].get("chance")
    return figures | {"threads": threads, "warnings": summary["warnings"], "stages": summary["seconds"]}


def plot(results: dict[str, dict], path: Path) -> None:
    """Endpoint error against density, for both methods and the floor."""
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    for method, key, label, style in (
        ("paper", "aee", "--method paper", "s-"),
        (("default", "limit"), "aee", "default", "o-"),
        (("default", "limit"), "floor", "floor", "k:"),
    ):
        points = sorted((float(n.split("-")[1]), r[key]) for n, r in results.items() if n.startswith(method))
        axes.plot([x for x, _ in points], [y for _, y in points], style, label=label)
    axes.set(xlabel="particles per pixel", ylabel="average endpoint error, voxels", ylim=(0, None))
    axes.legend()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--seed", type=int, default=41)
    parser.add_argument("--jobs", type=int, default=1, help="cases at a time; with more than 1, each gets one thread")
    parser.add_argument("--plot", action="store_true", help="redraw docs/images/density.png")
    args = parser.parse_args()
    require_shared()

    def one(name: str) -> dict:
        figures = remembered(f"{name}-{args.seed}", lambda: measure(name, args.seed, 1 if args.jobs > 1 else None))
        print(name, json.dumps(figures), flush=True)
        return figures

    with ThreadPoolExecutor(args.jobs) as pool:
        results = dict(zip(args.cases, pool.map(one, args.cases), strict=True))
    if args.plot:
        plot(results, ROOT / "docs/images/density.png")
