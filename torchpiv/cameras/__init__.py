"""Differentiable camera models, and fitting them to target points."""

from torchpiv.cameras.base import Camera
from torchpiv.cameras.fitting import CameraFit, fit_camera
from torchpiv.cameras.matrix import MatrixCamera
from torchpiv.cameras.openptv import OpenPTVCamera
from torchpiv.cameras.outliers import wrong_points
from torchpiv.cameras.pinhole import PinholeCamera
from torchpiv.cameras.polynomial import CorrectedCamera, PolynomialCamera
from torchpiv.cameras.refraction import RefractedCamera
from torchpiv.cameras.rig import Rig
from torchpiv.cameras.tsai import TsaiCamera

__all__ = [
    "Camera",
    "CameraFit",
    "CorrectedCamera",
    "MatrixCamera",
    "OpenPTVCamera",
    "PinholeCamera",
    "PolynomialCamera",
    "RefractedCamera",
    "Rig",
    "TsaiCamera",
    "fit_camera",
    "wrong_points",
]
