"""MyPTV's Tsai camera."""

import torch
from torch import Tensor

from torchpiv.cameras.base import Camera, parameter
from torchpiv.core.checks import checked

_NEWTON_STEPS = 4


def euler_rotation(angles: Tensor) -> Tensor:
    """Rx(a) Ry(b) Rz(c), (3, 3), for `angles` (a, b, c) in radians."""
    axes = torch.eye(3, dtype=angles.dtype, device=angles.device)
    generators = torch.linalg.cross(axes[None], axes[:, None])
    x, y, z = torch.linalg.matrix_exp(generators * angles[:, None, None])
    return x @ y @ z


class TsaiCamera(Camera):
    """A pinhole camera with a quadratic correction in the image.

    With `v = Rx(a) Ry(b) Rz(c) (X - centre)`, the ideal pixel is `focal * v_xy / v_z + principal`, and
    the pixel (p, q) solves `(p, q) + correction @ (p, q, p^2, q^2, pq) = ideal`.

    Args:
        centre: (3,), in world units.
        angles: (3,) a, b and c, in radians.
        focal: In pixels.
        principal: (2,) column and row.
        correction: (2, 5).
        shape: Rows and columns of the image, if known.
    """

    def __init__(
        self,
        centre: Tensor,
        angles: Tensor,
        focal: Tensor | float,
        principal: Tensor,
        correction: Tensor,
        shape: tuple[int, int] | None = None,
    ) -> None:
        super().__init__()
        self.centre = parameter(checked("centre", centre, (3,)))
        self.angles = parameter(checked("angles", angles, (3,)))
        self.focal = parameter(checked("focal", focal, ()).to(self.centre.device))
        self.principal = parameter(checked("principal", principal, (2,)))
        self.correction = parameter(checked("correction", correction, (2, 5)))
        self.shape = shape

    def project(self, points: Tensor) -> Tensor:
        seen = euler_rotation(self.angles) @ (points - self.centre).reshape(-1, 3).T
        pixels = ideal = self.focal * seen[:2] / seen[2] + self.principal[:, None]
        e1, e2, e3, e4, e5 = self.correction.T[..., None]
        for _ in range(_NEWTON_STEPS):
            p, q = pixels
            f, g = pixels + p * (e1 + e3 * p + e5 * q) + q * (e2 + e4 * q) - ideal
            (a, c), (b, d) = e1 + 2 * e3 * p + e5 * q, e2 + 2 * e4 * q + e5 * p
            a, d = a + 1, d + 1
            pixels = pixels - torch.stack([d * f - b * g, a * g - c * f]) / (a * d - b * c)
        return pixels.T.reshape(*points.shape[:-1], 2)
