"""Errors against a known truth."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from torchpiv.core import Event, FlowField, Particles
from torchpiv.neighbors import nearest
from torchpiv.neighbors.claims import claim
from torchpiv.synthetic.scene import Scene


class ParticleScore(NamedTuple):
    """`undetected` and `ghosts` as shares of the true count, and the mean `position_error` of the rest."""

    undetected: float
    ghosts: float
    position_error: float


def score_particles(found: Particles, true: Particles, radius: float = 2.0) -> ParticleScore:
    """Match found and true particles one to one within `radius`, nearest first."""
    index, distances = nearest(true.positions, found.positions.to(true.positions), 2, radius)
    rows, columns = (index >= 0).nonzero().T
    distances = distances[rows, columns]
    hits = distances[claim(torch.stack([rows, index[rows, columns]], 1), distances)]
    count = max(len(true), 1)
    error = float(hits.mean()) if len(hits) else math.nan
    return ParticleScore((len(true) - len(hits)) / count, (len(found) - len(hits)) / count, error)


def endpoint_error(field: FlowField, scene: Scene, probes: int = 20000) -> float:
    """The average endpoint error of the displacement, in voxels, over the whole volume."""
    unit = torch.rand(probes, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64, device="cpu")
    points = scene.volume.min + unit * scene.volume.size
    error = field.to("cpu").at(points) * field.dt - scene.displacement(points, field.anchor)
    return float(error.detach().norm(dim=1).mean())


def errors_against(scene: Scene) -> Callable[[Event], dict[str, float]]:
    """A `score` for `report.TensorBoard`: particle errors against the nearest of the scene's frames, and AEE."""

    def score(event: Event) -> dict[str, float]:
        if event.flow is not None:
            return {"endpoint_error": endpoint_error(event.flow, scene)}
        if "positions" not in event.tensors:
            return {}
        found = Particles(event.tensors["positions"].cpu())
        found = found[scene.volume.contains(found.positions)]
        scores = [score_particles(found, true) for true in scene.particles]
        return min(scores, key=lambda score: score.position_error + score.undetected)._asdict()

    return score
