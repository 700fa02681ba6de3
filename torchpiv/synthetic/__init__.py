"""Scenes with a known truth, and errors against it."""

from torchpiv.synthetic.scene import Scene, make_scene
from torchpiv.synthetic.scoring import ParticleScore, endpoint_error, score_particles
from torchpiv.synthetic.turbulence import Turbulence

__all__ = ["ParticleScore", "Scene", "Turbulence", "endpoint_error", "make_scene", "score_particles"]
