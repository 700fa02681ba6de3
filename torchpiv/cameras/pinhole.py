"""The pinhole camera with OpenCV's lens distortion."""

import torch
from torch import Tensor

from torchpiv.cameras.base import Camera, parameter
from torchpiv.core.checks import checked
from torchpiv.errors import InputError


class PinholeCamera(Camera):
    """A pinhole camera as OpenCV and OpenLPT define it.

    Args:
        intrinsics: (3, 3) focal lengths and principal point, in pixels. As in OpenCV, skew is ignored.
        rotation: (3, 3), world to camera.
        translation: (3,), in world units: a point is at `rotation @ point + translation`.
        distortion: The first 4, 5, 8 or 12 of k1 k2 p1 p2 k3 k4 k5 k6 s1 s2 s3 s4, or None.
        shape: Rows and columns of the image, if known.
    """

    def __init__(
        self,
        intrinsics: Tensor,
        rotation: Tensor,
        translation: Tensor,
        distortion: Tensor | None = None,
        shape: tuple[int, int] | None = None,
    ) -> None:
        super().__init__()
        self.intrinsics = parameter(checked("intrinsics", intrinsics, (3, 3)))
        self.rotation = parameter(checked("rotation", rotation, (3, 3)))
        self.translation = parameter(checked("translation", translation, (3,)))
        given = self.translation.new_zeros(4) if distortion is None else checked("distortion", distortion, ("n",))
        if len(given) not in (4, 5, 8, 12):
            raise InputError(f"distortion must have 4, 5, 8 or 12 coefficients, not {len(given)}")
        self.distortion = parameter(torch.nn.functional.pad(given, (0, 12 - len(given))))
        self.shape = shape

    def project(self, points: Tensor) -> Tensor:
        seen = torch.addmm(self.translation[:, None], self.rotation, points.reshape(-1, 3).T)
        ideal = seen[:2] / seen[2]
        if self.distortion.requires_grad or self.distortion.any():
            ideal = self._distort(*ideal)
        pixels = ideal * self.intrinsics.diagonal()[:2, None] + self.intrinsics[:2, 2:]
        return pixels.T.reshape(*points.shape[:-1], 2)

    def _distort(self, x: Tensor, y: Tensor) -> Tensor:
        k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4 = self.distortion
        r2 = x * x + y * y
        radial = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
        common = radial + 2 * (p1 * y + p2 * x)
        return torch.stack([x * common + r2 * (p2 + s1 + r2 * s2), y * common + r2 * (p1 + s3 + r2 * s4)])
