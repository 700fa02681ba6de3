"""Every method on each backend, checked against the fused CPU kernels, with the times.

    python benchmarks/backends.py --device cuda

needs nothing but the package. The exit status is 1 if a result differs.
"""

import argparse
import time
import warnings

import torch

from torchpiv import Particles, QualityWarning, Settings, measure, use_backend
from torchpiv.synthetic import Scene, endpoint_error, make_scene, score_particles

# By how much a score may be worse than the CPU's: shares of the particles, voxels, and a share of the AEE.
SLACK = {"undetected": 0.002, "ghosts": 0.002, "position_error": 0.005, "aee": 0.03}
METHODS = {name: Settings.of(name) for name in ("default", "paper", "dense", "mart")}
METHODS["learned"] = Settings.of("descriptor").updated({"flow": {"similarity": "learned"}})


def trial(scene: Scene, settings: Settings, backend: str, device: str) -> tuple[dict[str, float], float]:
    """The scores of one pair, and its seconds."""
    frames, start = [[image.to(device) for image in images] for images in scene.images], time.perf_counter()
    with use_backend(backend):
        found = measure(*frames, scene.cameras, scene.volume, 1, settings)
    particles, field = Particles(found.first.particles.positions.cpu()), found.field.to("cpu")
    seconds = time.perf_counter() - start
    return score_particles(particles, scene.particles[0])._asdict() | {"aee": endpoint_error(field, scene)}, seconds


def main() -> int:
    """Print a row for each method and backend."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--size", type=int, nargs=3, default=(256, 256, 352), help="full size is 1024 512 352")
    parser.add_argument("--methods", nargs="*", default=list(METHODS), choices=METHODS)
    parser.add_argument("--backends", nargs="*", default=["keops", "torch"], choices=["keops", "torch"])
    args, differing = parser.parse_args(), 0
    warnings.simplefilter("ignore", QualityWarning)
    print("| Method | Backend | Undetected | Ghosts | Position error | AEE | Seconds | |\n" + "| --- " * 8 + "|")
    for name in args.methods:
        expected = None
        for backend, device in (("auto", "cpu"), *((backend, args.device) for backend in args.backends)):
            trial(make_scene((48, 48, 32), 0.02), METHODS[name], backend, device)  # compiles
            scores, seconds = trial(make_scene(tuple(args.size), 0.112, seed=5), METHODS[name], backend, device)
            expected = expected or scores
            same = all(scores[k] <= expected[k] * (1 + SLACK["aee"]) + SLACK[k] * (k != "aee") for k in SLACK)
            differing += not same
            row = "{undetected:.2%} | {ghosts:.2%} | {position_error:.4f} | {aee:.4f}".format(**scores)
            print(
                f"| {name} | {backend}, {device} | {row} | {seconds:.0f} | {'same' if same else 'WORSE'} |", flush=True
            )
    return int(differing > 0)


if __name__ == "__main__":
    raise SystemExit(main())
