"""Each variant of the paper's flow at its own best lambda, on true particles in a small volume."""

import warnings
from dataclasses import replace

from common import best_weight, remembered

from torchpiv import estimate_flow
from torchpiv.flow import DenseSettings, DescriptorSettings, FlowMethod
from torchpiv.synthetic import Turbulence, endpoint_error, make_scene

SIDE, PPP = 144, 0.112 * 144 / 352  # as many particles a voxel as the paper's 0.1 ppp
FLOWS = {
    "SSD, layered": DescriptorSettings(voxel=1),
    "SSD, regular": DescriptorSettings(voxel=1, descriptor="regular"),
    "NCC, layered": DescriptorSettings(voxel=1, similarity="ncc"),
    "NCC, regular": DescriptorSettings(voxel=1, similarity="ncc", descriptor="regular"),
    "dense": DenseSettings(voxel=1),
}


def tuned(name: str, linearization: str) -> tuple[FlowMethod, float]:
    """The variant with its best weight, and its average endpoint error."""
    settings = FLOWS[name] if name == "dense" else replace(FLOWS[name], linearization=linearization)

    def error(weight: float) -> float:
        scene = make_scene((SIDE,) * 3, PPP, cameras=2, velocity=Turbulence(smallest=40, seed=5), seed=5)
        found = estimate_flow(*scene.particles, 1, scene.volume, replace(settings, weight=weight))
        return endpoint_error(found.field, scene)

    key = f"lambda-{name}-{linearization * (name != 'dense')}".replace(", ", "-")
    weight, least = remembered(key, lambda: best_weight(error, 2.0 if linearization == "autograd" else 0.5))
    return replace(settings, weight=weight), least


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| AEE (`weight`) | Autograd | Six-point |\n| --- | --- | --- |")
    for name in FLOWS:
        cells = (tuned(name, linearization) for linearization in ("autograd", "six-point"))
        print(f"| {name} | {' | '.join(f'{error:.3f} ({own.weight:g})' for own, error in cells)} |", flush=True)
