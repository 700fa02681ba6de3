"""What each number of the default method's parts is worth: small scenes with it at a quarter and at four times.

A cell has the particles that are missed or false in percent, the position error in voxels, and the rounds. The scatter
is that of the defaults under changes of a thousandth. A number's line shows the scene in which it is worst against that.
"""

import argparse
import warnings
from dataclasses import fields, replace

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


def scenes(seed: int) -> dict:
    """Each one's truth and images."""
    streaks = Optics(exposure=0.9, scatter=0.3, diameter_spread=0.35, defocus=1.2)
    made = {
        "dense": make_scene((144, 112, 96), 0.22, frames=1, seed=seed),
        "optics": make_scene((128, 96, 96), 0.06, frames=1, noise=0.01, seed=seed, optics=Optics()),
        "streaks": make_scene((160, 128, 96), 0.02, frames=1, noise=0.01, seed=seed, optics=streaks),
        "clutter": make_scene((160, 128, 128), 0.02, frames=1, noise=0.02, seed=seed),
        "sequence": make_scene((96, 80, 64), 0.1, frames=8, noise=0.03, seed=seed),
    }
    for k, image in enumerate(made["clutter"].images[0]):  # particles that no other camera sees
        image += make_scene((160, 128, 128), 0.02, frames=1, seed=seed + 10 + k).images[0][k]
    return made


def measured(scene, slot: str, part) -> list[float]:
    """The `FIGURES` of a `scene`, with this `part` in its `slot`."""
    if slot == "motion_prior":
        settings = Settings(flow=PairSettings(motion_prior=part))
        found = track_particles(scene.images, scene.cameras, scene.volume, settings=settings)
        score = score_particles(found.particles[-1], scene.particles[-1])
        tracks = len(found.tracks.lengths()) / len(scene.particles[-1])  # a broken track counts as wrong
        return [100 * (score.undetected + score.ghosts + tracks - 1), score.position_error, 0]
    settings = AdaptiveSettings(self_calibrate=False, rounds=40, **{slot: part})
    found = reconstruct(scene.images[0], scene.cameras, scene.volume, settings)
    score = score_particles(found.particles, scene.particles[0])
    return [100 * (score.undetected + score.ghosts), score.position_error, found.rounds]


def main(slots: list[str], seed: int) -> None:
    made = scenes(seed)

    def figures(name: str, slot: str, part) -> torch.Tensor:
        return torch.tensor(remembered(f"ablation/{seed} {name} {part}", lambda: measured(made[name], slot, part)))

    def usual(name: str) -> torch.Tensor:
        if name == "sequence":
            return torch.stack([figures(name, "motion_prior", MotionPrior(agility=4 + i / 250)) for i in range(3)])
        return torch.stack([figures(name, "shaking", Shaking(lipschitz=4 + i / 250)) for i in range(-2, 3)])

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
                for name in (name for name in made if (name == "sequence") == (slot == "motion_prior")):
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
