"""Images to particles."""

from torchpiv.reconstruction.adaptive.loop import AdaptiveSettings
from torchpiv.reconstruction.energy import ImageEnergy
from torchpiv.reconstruction.loop import Loop, Reconstruction
from torchpiv.reconstruction.method import ReconstructionMethod
from torchpiv.reconstruction.methods import reconstruct
from torchpiv.reconstruction.paper.ipr import IPRSettings
from torchpiv.reconstruction.paper.tomographic import MARTSettings
from torchpiv.reconstruction.search.triangulation import Candidates, triangulate
from torchpiv.reconstruction.self_calibration.correction import SelfCalibration, self_calibrate

__all__ = [
    "AdaptiveSettings",
    "Candidates",
    "IPRSettings",
    "ImageEnergy",
    "Loop",
    "MARTSettings",
    "Reconstruction",
    "ReconstructionMethod",
    "SelfCalibration",
    "reconstruct",
    "self_calibrate",
    "triangulate",
]
