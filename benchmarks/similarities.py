"""SSD, NCC and the learned term on yardstick cases with ghosts and noise, whose flow training never saw.

Each one's lambda is the best on one case, and is then held for the others.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from common import best_weight, make_case, remembered, require_shared, score

from torchpiv import Particles, estimate_flow, load_experiment, write_flow, write_particles
from torchpiv.flow import DescriptorSettings
from torchpiv.synthetic import degrade

WEIGHTS = {"ssd": 0.35, "ncc": 0.7, "learned": 1.0}  # where the search starts
TUNING, TESTING = 100, (101, 102, 103)
VOXEL = 0.05  # of the yardstick, in mm


def error(similarity: str, weight: float, seed: int) -> float:
    """The average endpoint error with 50% ghosts, 10% missing, 0.1 voxels of noise and 15% of flicker."""

    def compute() -> float:
        case = make_case("--size 160 160 160 --ppp 0.045", seed)  # as many particles a voxel as the paper's 0.1 ppp
        experiment, frames = load_experiment(case), []
        tracks, volume = torch.from_numpy(np.load(case / "truth.npz")["tracks"] * VOXEL), experiment.volume
        torch.manual_seed(seed)
        peaks = 0.3 + 0.7 * torch.rand(tracks.shape[1], dtype=tracks.dtype)
        for positions in tracks:
            true = Particles(positions, peaks * torch.exp(0.15 * torch.randn_like(peaks)))[volume.contains(positions)]
            frames.append(degrade(true, volume, 0.5, 0.1, 0.1 * VOXEL))
        settings = DescriptorSettings(
            voxel=VOXEL, similarity=similarity, weight=weight, fixed_weight=True, every_warp=True
        )
        with tempfile.TemporaryDirectory() as out:
            write_particles(Path(out, "particles_0000.csv"), frames[0])
            write_flow(Path(out, "flow_0000.nc"), estimate_flow(*frames, experiment.dt, volume, settings).field)
            return score(case, Path(out))["aee"]

    return remembered(f"similarity-{similarity}-{weight}-{seed}", compute)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("similarities", nargs="*", default=list(WEIGHTS))
    require_shared()
    warnings.simplefilter("ignore")
    for name in parser.parse_args().similarities:
        best, _ = best_weight(lambda weight, name=name: error(name, weight, TUNING), WEIGHTS[name])
        errors = [round(error(name, best, seed), 4) for seed in TESTING]
        print(f"{name}: weight {best}; unseen {errors}, mean {sum(errors) / len(errors):.4f}", flush=True)
