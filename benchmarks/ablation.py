"""What each number of the default method's parts is worth: small scenes with it at a quarter and at four times.

The figures are the particles that are missed or false in percent, the position error in voxels, and the rounds. Their
scatter is that of the defaults under changes of a thousandth. A line shows the figure that suffers most against it.
"""

import argparse
import warnings
from dataclasses import fields, replace
from statistics import fmean

import torch
from common import remembered

from torchpiv import Settings, reconstruct, track_particles
from torchpiv.flow import PairSettings
from torchpiv.reconstruction import (
    AdaptiveSettings,
    GhostScore,
    Merging,
    PeakDetector,
    Shaking,
    StoppingRule,
    Thresholds,
    Triangulation,
)
from torchpiv.synthetic import Optics, make_scene, score_particles
from torchpiv.tracking import MotionPrior

PARTS = {
    "detector": PeakDetector,
    "triangulation": Triangulation,
    "merging": Merging,
    "shaking": Shaking,
    "ghost_score": GhostScore,
    "thresholds": Thresholds,
    "stopping": StoppingRule,
    "motion_prior": MotionPrior,
}
SHARES = {"inertia", "descent", "worst_in_rounds"}  # these stay below 1
FIGURES = "wrong", "error", "rounds"
LEAST_SCATTER = 0.1, 0.001, 1.0


def vortex(points: torch.Tensor) -> torch.Tensor:
    """A solid rotation about z, of up to five voxels a frame."""
    return torch.linalg.cross(points.new_tensor([[0, 0, 0.045]]), points)


def scenes(seed: int) -> dict:
    """Each one's truth and images."""
    streaks = Optics(exposure=1, diameter_spread=0, scatter=0, defocus=0, halo=0)
    glints = Optics(exposure=0.9, scatter=0.3, diameter_spread=0.35, defocus=1.2)
    made = {
        "dense": make_scene((144, 112, 96), 0.22, frames=1, seed=seed),
        "optics": make_scene((128, 96, 96), 0.06, frames=1, noise=0.01, seed=seed, optics=Optics()),
        "glints": make_scene((160, 128, 96), 0.02, frames=1, noise=0.01, seed=seed, optics=glints),
        "streaks": make_scene((160, 160, 64), 0.008, frames=1, velocity=vortex, noise=0.005, seed=seed, optics=streaks),
        "clutter": make_scene((160, 128, 128), 0.02, frames=1, noise=0.02, seed=seed),
        "film": make_scene((80, 80, 192), 0.22, cameras=3, frames=6, noise=0.01, seed=seed),
    }
    for k, image in enumerate(made["clutter"].images[0]):  # particles that no other camera sees
        image += make_scene((160, 128, 128), 0.02, frames=1, seed=seed + 10 + k).images[0][k]
    return made


def measured(scene, slot: str, part) -> list[float]:
    """The `FIGURES` of a `scene`, with this `part` in its `slot`."""
    parts = {slot: part}
    flow = PairSettings(motion_prior=parts.pop("motion_prior", None))
    settings = Settings(particles=AdaptiveSettings(self_calibrate=False, rounds=40, **parts), flow=flow)
    stages = []
    given = scene.cameras, scene.volume

    def note(event) -> None:
        stages.append(event.stage)

    if len(scene.images) > 1:
        found = track_particles(scene.images, *given, settings=settings, callback=note).particles
    else:
        found = [reconstruct(scene.images[0], *given, settings.particles, callback=note).particles]
    scores = list(map(score_particles, found, scene.particles))
    wrong = fmean(100 * (score.undetected + score.ghosts) for score in scores)
    return [wrong, fmean(score.position_error for score in scores), stages.count("particles")]


def main(slots: list[str], seed: int) -> None:
    made = scenes(seed)

    def figures(name: str, slot: str, part) -> torch.Tensor:
        return torch.tensor(remembered(f"ablation/{seed} {name} {part}", lambda: measured(made[name], slot, part)))

    def usual(name: str) -> torch.Tensor:
        return torch.stack([figures(name, "shaking", Shaking(lipschitz=4 + i / 250)) for i in range(-4, 5)])

    for name in made:
        print(name, *(f"{m:.3g} +- {s:.2g}" for m, s in zip(usual(name).mean(0), usual(name).std(0), strict=True)))
    for slot in slots:
        default = PARTS[slot]()
        for field in fields(default):
            own = getattr(default, field.name)
            cells = []
            for value in (own / 4, 1 - (1 - own) / 4 if field.name in SHARES else 4 * own):
                part = replace(default, **{field.name: max(round(value), 1) if field.type is int else value})
                rows = []
                for name in ["film"] if slot == "motion_prior" else made:
                    found, before = figures(name, slot, part), usual(name)
                    scatter = before.std(0).maximum(torch.tensor(LEAST_SCATTER))
                    worse, which = ((found - before.mean(0)) / scatter).nan_to_num().max(0)
                    change = f"{FIGURES[which]} {before.mean(0)[which]:.3g} to {found[which]:.3g}"
                    rows.append((float(worse), f"{name} {change}"))
                worse, change = max(rows)
                cells.append(f"at {value:.3g}: {change} ({worse:.0f} deviations)")
            print(f"{type(default).__name__}.{field.name}", *cells, sep="; ", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    main(arguments.parts, arguments.seed)
