"""Particles to velocity, by any method."""

import torch

from torchpiv.core import Callback, Particles, Volume
from torchpiv.core.events import ignore
from torchpiv.errors import require_positive
from torchpiv.flow.estimate import FlowEstimate
from torchpiv.flow.pairing.matcher import Matcher
from torchpiv.flow.variational.dense import splatted_flow
from torchpiv.flow.variational.settings import DenseSettings, DescriptorSettings, FlowSettings, PairSettings
from torchpiv.flow.variational.sparse import descriptor_flow


def estimate_flow(
    first: Particles,
    second: Particles,
    dt: float = 1.0,
    volume: Volume | None = None,
    settings: FlowSettings | None = None,
    callback: Callback = ignore,
) -> FlowEstimate:
    """The velocity field that carries the particles of one frame to those of the next.

    Args:
        first: The earlier frame. Neither frame needs any order, and they need not be equally many.
        second: The later frame.
        dt: Seconds between them.
        volume: What the field covers; by default the box around all particles.
        settings: Their type chooses the method; by default `PairSettings()`.
        callback: Receives progress.
    """
    require_positive(dt=dt)
    volume = volume or Volume.around(torch.cat([first.positions, second.positions]))
    volume = volume.to(first.positions.device)
    if isinstance(settings, DescriptorSettings):
        return descriptor_flow(first, second, volume, dt, settings, callback)
    if isinstance(settings, DenseSettings):
        return splatted_flow(first, second, volume, dt, settings, callback)
    matcher = Matcher(settings or PairSettings(), callback)
    matcher.match(first.positions, second.positions)
    return matcher.fit(volume, dt)
