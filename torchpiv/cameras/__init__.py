"""Differentiable camera models."""

from torchpiv.cameras.base import Camera
from torchpiv.cameras.matrix import MatrixCamera
from torchpiv.cameras.pinhole import PinholeCamera
from torchpiv.cameras.rig import Rig
from torchpiv.cameras.tsai import TsaiCamera

__all__ = ["Camera", "MatrixCamera", "PinholeCamera", "Rig", "TsaiCamera"]
