"""Images to particles."""

from torchpiv.reconstruction.energy import ImageEnergy
from torchpiv.reconstruction.loop import Reconstruction
from torchpiv.reconstruction.methods import reconstruct
from torchpiv.reconstruction.settings import AdaptiveSettings, IPRSettings
from torchpiv.reconstruction.triangulation import Candidates, triangulate

__all__ = [
    "AdaptiveSettings",
    "Candidates",
    "IPRSettings",
    "ImageEnergy",
    "Reconstruction",
    "reconstruct",
    "triangulate",
]
