"""Images to particles."""

from torchpiv.reconstruction.energy import ImageEnergy
from torchpiv.reconstruction.loop import Reconstruction
from torchpiv.reconstruction.methods import reconstruct
from torchpiv.reconstruction.search.triangulation import Candidates, triangulate
from torchpiv.reconstruction.self_calibration.correction import SelfCalibration, self_calibrate
from torchpiv.reconstruction.settings import AdaptiveSettings, IPRSettings, MARTSettings

__all__ = [
    "AdaptiveSettings",
    "Candidates",
    "IPRSettings",
    "ImageEnergy",
    "MARTSettings",
    "Reconstruction",
    "SelfCalibration",
    "reconstruct",
    "self_calibrate",
    "triangulate",
]
