"""Files in and out."""

from torchpiv.io.cameras.calibration import read_camera
from torchpiv.io.cameras.own_format import write_camera
from torchpiv.io.cameras.targets import read_targets
from torchpiv.io.experiment import Experiment, load_experiment
from torchpiv.io.exports.exporting import export
from torchpiv.io.images.files import read_image
from torchpiv.io.projects.drafting import init_experiment
from torchpiv.io.results.flow_files import read_flow, write_flow
from torchpiv.io.results.fluid_files import read_fluid, write_fluid
from torchpiv.io.results.particle_files import read_pairs, write_pairs, write_particles
from torchpiv.io.results.particle_tables import read_particles
from torchpiv.io.results.track_files import read_tracks, write_tracks
from torchpiv.io.stl import read_stl

__all__ = [
    "Experiment",
    "export",
    "init_experiment",
    "load_experiment",
    "read_camera",
    "read_flow",
    "read_fluid",
    "read_image",
    "read_pairs",
    "read_particles",
    "read_stl",
    "read_targets",
    "read_tracks",
    "write_camera",
    "write_flow",
    "write_fluid",
    "write_pairs",
    "write_particles",
    "write_tracks",
]
