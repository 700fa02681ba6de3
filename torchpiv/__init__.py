"""Volumetric particle image velocimetry: camera images to a dense, divergence-free velocity field.

Names load on first use, so that importing the package does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchpiv.errors import InputError, QualityWarning
from torchpiv.version import __version__

if TYPE_CHECKING:
    from torchpiv.core import Event, FlowField, FluidField, Pairs, Particles, Tracks, Volume, use_backend
    from torchpiv.flow import estimate_flow
    from torchpiv.fluid import assimilate_tracks
    from torchpiv.io import (
        load_experiment,
        read_flow,
        read_fluid,
        read_particles,
        read_tracks,
        write_flow,
        write_particles,
    )
    from torchpiv.pipeline import Settings, assimilate, measure, measure_sequence, run, run_flow, track, track_particles
    from torchpiv.reconstruction import reconstruct
    from torchpiv.tracking import smooth_tracks

__all__ = [
    "Event",
    "FlowField",
    "FluidField",
    "InputError",
    "Pairs",
    "Particles",
    "QualityWarning",
    "Settings",
    "Tracks",
    "Volume",
    "__version__",
    "assimilate",
    "assimilate_tracks",
    "estimate_flow",
    "load_experiment",
    "measure",
    "measure_sequence",
    "read_flow",
    "read_fluid",
    "read_particles",
    "read_tracks",
    "reconstruct",
    "run",
    "run_flow",
    "smooth_tracks",
    "track",
    "track_particles",
    "use_backend",
    "write_flow",
    "write_particles",
]
_LAYERS = (
    "core",
    "optim",
    "neighbors",
    "cameras",
    "walls",
    "plates",
    "imaging",
    "reconstruction",
    "flow",
    "tracking",
    "fluid",
    "analysis",
    "synthetic",
    "training",
    "io",
    "pipeline",
    "report",
)


def __getattr__(name: str) -> Any:
    if name in _LAYERS:
        return import_module(f"{__name__}.{name}")
    for layer in _LAYERS if name in __all__ else ():
        module = import_module(f"{__name__}.{layer}")
        if name in module.__all__:
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_LAYERS])
