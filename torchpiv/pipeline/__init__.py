"""From an experiment to its results."""

from torchpiv.methods import METHODS
from torchpiv.pipeline.calibration import calibrate
from torchpiv.pipeline.flow_job import run_flow
from torchpiv.pipeline.fluid_job import assimilate
from torchpiv.pipeline.in_memory import Tracking, track_particles
from torchpiv.pipeline.jobs import run, track
from torchpiv.pipeline.pair import Measurement, measure
from torchpiv.pipeline.sequence import measure_sequence
from torchpiv.pipeline.settings import Settings

__all__ = [
    "METHODS",
    "Measurement",
    "Settings",
    "Tracking",
    "assimilate",
    "calibrate",
    "measure",
    "measure_sequence",
    "run",
    "run_flow",
    "track",
    "track_particles",
]
