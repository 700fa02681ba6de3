"""Scenes with a known truth, and errors against it."""

from torchpiv.synthetic.optics import Optics
from torchpiv.synthetic.plates import render_board, render_dots
from torchpiv.synthetic.scene import Scene, degrade, make_scene
from torchpiv.synthetic.scoring import ParticleScore, endpoint_error, errors_against, score_particles
from torchpiv.synthetic.turbulence import Turbulence

__all__ = [
    "Optics",
    "ParticleScore",
    "Scene",
    "Turbulence",
    "degrade",
    "endpoint_error",
    "errors_against",
    "make_scene",
    "render_board",
    "render_dots",
    "score_particles",
]
