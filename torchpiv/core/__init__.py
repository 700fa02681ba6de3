"""The tensors that flow between the stages, progress events and the choice of backend."""

from torchpiv.core.backend import use_backend
from torchpiv.core.events import Callback, Event
from torchpiv.core.field import FlowField
from torchpiv.core.fluid import FluidField, Loads
from torchpiv.core.particles import Pairs, Particles
from torchpiv.core.tracks import Tracks
from torchpiv.core.volume import Volume

__all__ = [
    "Callback",
    "Event",
    "FlowField",
    "FluidField",
    "Loads",
    "Pairs",
    "Particles",
    "Tracks",
    "Volume",
    "use_backend",
]
