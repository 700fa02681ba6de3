"""Self-calibration when one or two cameras have been knocked, in seeded trials."""

import argparse
import math
import warnings

import torch

from torchpiv import reconstruct
from torchpiv.cameras import MatrixCamera, Rig
from torchpiv.synthetic import make_scene, score_particles

SCENES = {
    "small": {"size": (160, 128, 96), "ppp": 0.02},
    "sparse": {"size": (384, 256, 192), "ppp": 0.001, "noise": 0.01},
    "dense": {"size": (256, 192, 256), "ppp": 0.08, "noise": 0.01},
    "three": {"size": (256, 192, 128), "ppp": 0.02, "cameras": 3},
}


def trial(name: str, seed: int) -> tuple[bool, bool]:
    """Whether 95% of the particles are found again, and whether a warning says that something failed."""
    scene, generator = make_scene(frames=1, seed=seed, **SCENES[name]), torch.Generator().manual_seed(seed)
    cameras, shapes = list(scene.cameras), [image.shape for image in scene.images[0]]
    for k in torch.randperm(len(cameras), generator=generator)[: 1 + seed % 2].tolist():
        angle, length = (torch.rand(2, generator=generator) * torch.tensor([2 * math.pi, 9])).tolist()
        shift = (1 + length) * torch.tensor([math.cos(angle), math.sin(angle), 0], dtype=torch.float64)
        cameras[k] = MatrixCamera(cameras[k].matrix + shift[:, None] * cameras[k].matrix[2])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = reconstruct(scene.images[0], cameras, scene.volume.grown(12))
    # What the moved cameras agree on shifts the world frame, so the particles are compared in the true cameras.
    true, particles = Rig(scene.cameras, scene.volume, shapes), found.particles
    misses = (found.energy.rig(particles.positions) - true(particles.positions)).transpose(0, 1).flatten(1)
    slopes = true.jacobians(particles.positions).transpose(0, 1).flatten(1, 2)
    particles.positions = particles.positions + (torch.linalg.pinv(slopes) @ misses[..., None])[..., 0]
    mended = len(particles) > 0 and max(score_particles(particles, scene.particles[0])[:2]) < 0.05
    return mended, any("has been corrected" not in str(warning.message) for warning in caught)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", default=list(SCENES))
    parser.add_argument("--first-seed", type=int, default=100)
    args = parser.parse_args()
    for name in args.scenes:
        results = {seed: trial(name, seed) for seed in range(args.first_seed, args.first_seed + 20)}
        failed = {seed: "warned" if told else "SILENT" for seed, (mended, told) in results.items() if not mended}
        alarms = sum(mended and told for mended, told in results.values())
        print(f"{name}: {20 - len(failed)} of 20 corrected; failures {failed}; {alarms} false alarms", flush=True)
