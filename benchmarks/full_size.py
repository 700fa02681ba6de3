"""Other people's recordings that take too long for the tests. It fails if one of them misses its mark.

python benchmarks/full_size.py
"""

import json
import shutil
import sys

import numpy as np
import torch
from common import SHARED, WORK, require_shared, torchpiv
from scipy.spatial import KDTree

from torchpiv import read_flow, read_particles
from torchpiv.io import init_experiment


def openlpt_sequence() -> bool:
    """Five synthetic frames by another renderer: the first field carries frame 0 onto frame 1."""
    out = WORK / "results" / "openlpt_sequence"
    torchpiv("run", SHARED / "real" / "openlpt_sequence", "--out", out, "--overwrite")
    first, second = (read_particles(out / f"particles_000{frame}.csv").positions for frame in (0, 1))
    miss = np.median(KDTree(second).query(read_flow(out / "flow_0000.nc").carry(first))[0])
    notes = json.loads((out / "summary.json").read_text())["warnings"]
    print(f"openlpt_sequence: median miss {miss:.4f} mm; {len(notes)} warnings")
    return len(list(out.glob("flow_*.nc"))) == 4 and miss <= 0.02 and not notes


def ventricle() -> bool:
    """A laboratory's folder through `init` and `run`: two fields that share no frame agree."""
    folder, out = WORK / "real" / "ventricle_film", WORK / "results" / "ventricle_film"
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(SHARED / "real" / "pyptv_ventricle", folder, copy_function=shutil.copyfile)
    folder.chmod(0o755)
    init_experiment(folder)
    torchpiv("run", folder, "--out", out, "--frames", ":4", "--overwrite")
    counts = [pair["pairs"] for pair in json.loads((out / "summary.json").read_text())["pairs"].values()]
    a, b = (read_flow(out / f"flow_000{frame}.nc") for frame in (0, 2))
    cosine = float(torch.cosine_similarity(*(f.velocity[a.support & b.support].flatten() for f in (a, b)), dim=0))
    print(f"pyptv_ventricle: {counts} pairs; cosine {cosine:.3f}")
    return len(counts) == 3 and min(counts) >= 35 and cosine >= 0.9


if __name__ == "__main__":
    require_shared()
    missed = [check.__name__ for check in (openlpt_sequence, ventricle) if not check()]
    sys.exit(f"missed their marks: {', '.join(missed)}" if missed else 0)
