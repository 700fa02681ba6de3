"""Calibration from pictures of a plate: rendered ones against their truth, and real ones against other programs."""

import argparse
import json
import shutil
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from common import ROOT, SHARED, WORK, require_shared
from scipy.spatial import KDTree

from torchpiv import load_experiment, read_particles, run
from torchpiv.errors import QualityWarning
from torchpiv.pipeline import calibrate

sys.path.append(str(ROOT / "tests/plates"))
import laboratory as lab
import real_plates

REAL, SIZE = SHARED / "real", {"shape": (500, 600)}
KINDS = {
    "traverse": lambda **own: lab.traverse(lab.rig(**SIZE), **own),
    "levels": lambda **own: lab.two_levels(lab.rig(**SIZE), **own),
    "listed": lambda **own: lab.listed(lab.rig(**SIZE), **own),
    "dots": lambda **own: lab.held("dots", **own, **SIZE),
    "checkerboard": lambda **own: lab.held("checkerboard", **own, **SIZE),
    "charuco": lambda **own: lab.held("charuco", **own, **SIZE),
}


def rendered(kind: str, seeds: int) -> None:
    """The worst of `seeds` sessions, whose marks are in turn bright and dark, and have specks and a shadow."""
    scores = []
    for seed in range(seeds):
        session = KINDS[kind](look=lab.Look(bool(seed % 2), 0.01, specks=15, shadow=True), seed=seed)
        start = time.process_time()
        found = session.calibrated()
        scores.append(session.errors(found) | {"seconds": time.process_time() - start})
    worst = {key: (min if key == "found" else max)(score[key] for score in scores) for key in scores[0]}
    print(kind, _rounded(worst), flush=True)


def _rounded(values: dict[str, float]) -> str:
    return json.dumps({key: round(float(value), 3) for key, value in values.items()})


def _folder(name: str) -> Path:
    shutil.rmtree(WORK / "plates" / name, ignore_errors=True)
    (WORK / "plates" / name).mkdir(parents=True)
    return WORK / "plates" / name


def _against_references(plate: Path, name: str, cameras: list[int], first_pixel: int) -> None:
    start = time.process_time()
    summary = calibrate([plate], plate.parent / "out")
    print(plate.parent.name, f"{time.process_time() - start:.1f} s, step {summary['cam1'].get('step')}")
    for ours, theirs in enumerate(cameras, 1):
        tables = plate.parent / f"out/cam{ours}_marks.csv", REAL / f"plates/{name}/cam{theirs}_marks.txt"
        own = summary[f"cam{ours}"]
        print(" ", theirs, _rounded(real_plates.compared(*tables, first_pixel) | {own["model"]: own["error"]}))


def two_level() -> None:
    """The PIV Challenge's plate against UVMAT's marks."""
    for name, origin in (("two_level", False), ("two_level_with_origin", True)):
        _against_references(real_plates.two_level(REAL, _folder(name), origin), "two_level", [1, 3], 1)


def staircase() -> None:
    """MyPTV's target against its marks, and its recording with our cameras against that with its own."""
    folder, source = _folder("staircase"), REAL / "myptv_recording"
    _against_references(real_plates.staircase(REAL, folder), "staircase", [1, 2, 3], 0)
    text = (source / "experiment.toml").read_text().replace('images = "', f'images = "{source.as_posix()}/')
    for k in (1, 2, 3):
        text = text.replace(f'calibration = "cam{k}"', 'calibration = "plate.toml"')
    (folder / "experiment.toml").write_text(text)
    clouds = []
    for name, path in (("theirs", source), ("ours", folder)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", QualityWarning)
            summary = run(load_experiment(path), folder / name)
        clouds.append([read_particles(file).positions for file in sorted((folder / name).glob("particles_*"))])
        counts, chance = ([frame[key] for frame in summary["frames"].values()] for key in ("particles", "chance"))
        print(f"  {name}: {sum(counts)} particles {counts}, chance {np.mean(chance):.3f}")
        print(*{f"    {warning.message}\n" for warning in caught}, sep="", end="")
    apart = np.concatenate([KDTree(ours).query(theirs)[0] for theirs, ours in zip(*clouds, strict=True)])
    print(f"  of theirs, {(apart < 0.5).mean():.1%} have one of ours within 0.5 mm; median {np.median(apart):.3f} mm")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(KINDS)}, two_level and staircase; by default all")
    parser.add_argument("--seeds", type=int, default=4)
    args = parser.parse_args()
    for case in args.cases or [*KINDS, "two_level", "staircase"]:
        if case in KINDS:
            rendered(case, args.seeds)
        else:
            require_shared()
            {"two_level": two_level, "staircase": staircase}[case]()
