"""Files in and out."""

from torchpiv.io.calibration import read_camera
from torchpiv.io.experiment import Experiment, load_experiment
from torchpiv.io.flow_files import read_flow, write_flow
from torchpiv.io.images import read_image
from torchpiv.io.particle_files import read_particles, write_pairs, write_particles

__all__ = [
    "Experiment",
    "load_experiment",
    "read_camera",
    "read_flow",
    "read_image",
    "read_particles",
    "write_flow",
    "write_pairs",
    "write_particles",
]
