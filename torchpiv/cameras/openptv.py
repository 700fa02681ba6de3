"""OpenPTV's camera, without its window."""

import torch
from torch import Tensor

from torchpiv.cameras.base import Camera, parameter
from torchpiv.cameras.tsai import euler_rotation
from torchpiv.core.checks import checked


class OpenPTVCamera(Camera):
    """The photogrammetric pinhole with Brown's distortion and an affine sensor, in metric image units.

    Args:
        centre: (3,) in world units.
        angles: (3,) omega, phi and kappa, in radians.
        interior: (3,) the principal point xh, yh and the camera constant.
        distortion: (7,) k1, k2, k3, p1, p2, the scale of both axes, and the shear angle.
        pitch: (2,) a pixel's width and height.
        shape: Rows and columns of the image.
        offset: (2,) added to the pixels. OpenPTV's own are centred on halves, so -0.5 gives ours.
    """

    def __init__(
        self,
        centre: Tensor,
        angles: Tensor,
        interior: Tensor,
        distortion: Tensor,
        pitch: Tensor,
        shape: tuple[int, int],
        offset: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.centre = parameter(checked("centre", centre, (3,)))
        self.angles = parameter(checked("angles", angles, (3,)))
        self.interior = parameter(checked("interior", interior, (3,)))
        self.distortion = parameter(checked("distortion", distortion, (7,)))
        self.pitch = parameter(checked("pitch", pitch, (2,)))
        self.offset = None if offset is None else parameter(checked("offset", offset, (2,)))
        self.shape = shape

    def project(self, points: Tensor) -> Tensor:
        assert self.shape is not None
        seen = euler_rotation(self.angles).T @ (points - self.centre).reshape(-1, 3).T
        x, y = self.interior[:2, None] - self.interior[2] * seen[:2] / seen[2]
        k1, k2, k3, p1, p2, scale, shear = self.distortion
        r2 = x * x + y * y
        common = 1 + r2 * (k1 + r2 * (k2 + r2 * k3)) + 2 * (p1 * x + p2 * y)
        x, y = x * common + p1 * r2, y * common + p2 * r2
        column = scale * (x - shear.sin() * y) / self.pitch[0] + self.shape[1] / 2
        row = self.shape[0] / 2 - scale * shear.cos() * y / self.pitch[1]
        pixels = torch.stack([column, row]).T.reshape(*points.shape[:-1], 2)
        return pixels if self.offset is None else pixels + self.offset
