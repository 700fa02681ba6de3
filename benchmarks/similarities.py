"""SSD, NCC and the learned similarity on scenes with ghosts and noise that training never saw.

Each similarity's lambda is chosen on one scene, and then held for the others.
"""

import argparse
import warnings

import torch
from common import remembered

from torchpiv import estimate_flow
from torchpiv.flow import DescriptorSettings
from torchpiv.synthetic import degrade, endpoint_error, make_scene

WEIGHTS = (0.125, 0.25, 0.35, 0.5, 0.7, 1.0, 2.0)
TUNING, TESTING = 100, (101, 102, 103)


def error(similarity: str, weight: float, seed: int) -> float:
    """The average endpoint error with 50% ghosts, 10% missing and 0.1 voxels of noise."""

    def compute() -> float:
        torch.manual_seed(seed)
        scene = make_scene((112, 112, 112), 0.035, cameras=2, seed=seed)
        frames = (degrade(frame, scene.volume, 0.5, 0.1, 0.1) for frame in scene.particles)
        settings = DescriptorSettings(voxel=1, similarity=similarity, weight=weight)
        return endpoint_error(estimate_flow(*frames, 1, scene.volume, settings).field, scene)

    return remembered(f"similarity-{similarity}-{weight}-{seed}", compute)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("similarities", nargs="*", default=["ssd", "ncc", "learned"])
    warnings.simplefilter("ignore")
    for name in parser.parse_args().similarities:
        tuning = {weight: round(error(name, weight, TUNING), 4) for weight in WEIGHTS}
        best = min(tuning, key=tuning.__getitem__)
        errors = [round(error(name, best, seed), 4) for seed in TESTING]
        print(f"{name}: tuning {tuning}; unseen {errors}, mean {sum(errors) / len(errors):.4f}", flush=True)
