"""Images to particles."""

from torchpiv.reconstruction.adaptive.detection import PeakDetector
from torchpiv.reconstruction.adaptive.fit import FrameFit
from torchpiv.reconstruction.adaptive.ghosts import GhostScore
from torchpiv.reconstruction.adaptive.loop import AdaptiveSettings
from torchpiv.reconstruction.adaptive.proposal import Triangulation
from torchpiv.reconstruction.adaptive.shaking import Shaking
from torchpiv.reconstruction.adaptive.stopping import StoppingRule
from torchpiv.reconstruction.adaptive.thresholds import Thresholds
from torchpiv.reconstruction.adaptive.twins import Merging
from torchpiv.reconstruction.cloud import Cloud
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
    "Cloud",
    "FrameFit",
    "GhostScore",
    "IPRSettings",
    "ImageEnergy",
    "Loop",
    "MARTSettings",
    "Merging",
    "PeakDetector",
    "Reconstruction",
    "ReconstructionMethod",
    "SelfCalibration",
    "Shaking",
    "StoppingRule",
    "Thresholds",
    "Triangulation",
    "reconstruct",
    "self_calibrate",
    "triangulate",
]
