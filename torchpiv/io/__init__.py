"""Files in and out."""

from torchpiv.io.calibration import read_camera
from torchpiv.io.camera_files import write_camera
from torchpiv.io.experiment import Experiment, load_experiment
from torchpiv.io.exporting import export
from torchpiv.io.flow_files import read_flow, write_flow
from torchpiv.io.images import read_image
from torchpiv.io.particle_files import read_pairs, read_particles, write_pairs, write_particles
from torchpiv.io.project import init_experiment
from torchpiv.io.targets import read_targets

__all__ = [
    "Experiment",
    "export",
    "init_experiment",
    "load_experiment",
    "read_camera",
    "read_flow",
    "read_image",
    "read_pairs",
    "read_particles",
    "read_targets",
    "write_camera",
    "write_flow",
    "write_pairs",
    "write_particles",
]
