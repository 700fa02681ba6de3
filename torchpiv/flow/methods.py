"""Particles to velocity, by any method."""

import torch

from torchpiv.core import Callback, Particles, Volume
from torchpiv.core.events import ignore
from torchpiv.errors import require_positive
from torchpiv.flow.estimate import FlowEstimate
from torchpiv.flow.method import FlowMethod, FlowProblem
from torchpiv.flow.pairing.matcher import PairSettings
from torchpiv.flow.solids import without_solids
from torchpiv.walls import Walls


def estimate_flow(
    first: Particles,
    second: Particles,
    dt: float = 1.0,
    volume: Volume | None = None,
    settings: FlowMethod | None = None,
    callback: Callback = ignore,
    walls: Walls | None = None,
) -> FlowEstimate:
    """The velocity field that carries the particles of one frame to those of the next.

    Args:
        first: The earlier frame. Neither frame needs any order, and they need not be equally many.
        second: The later frame.
        dt: Seconds between them.
        volume: What the field covers; by default the box around all particles.
        settings: The method; by default `PairSettings()`.
        callback: Receives progress.
        walls: Static and no-slip. The fluid is on the side of most particles.
    """
    require_positive(dt=dt)
    volume = volume or Volume.around(torch.cat([first.positions, second.positions]))
    walls = walls and walls.facing(first.positions)
    problem = FlowProblem(first, second, volume.to(first.positions.device), dt, walls=walls)
    return without_solids((settings or PairSettings()).estimate(problem, callback), walls)
