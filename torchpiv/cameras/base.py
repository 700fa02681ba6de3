"""The camera interface."""

from torch import Tensor, nn

from torchpiv.errors import InputError


class Camera(nn.Module):
    """Maps world points (..., 3) to pixels (..., 2), as (column, row) from the top-left pixel's centre.

    A subclass implements `project` in differentiable torch; rays and Jacobians are derived from it.
    `shape` is the image's rows and columns where the calibration states them.
    """

    shape: tuple[int, int] | None = None

    def project(self, points: Tensor) -> Tensor:
        """Pixels (..., 2) of float64 `points` (..., 3)."""
        raise NotImplementedError

    def forward(self, points: Tensor) -> Tensor:
        """Project in float64, and return the pixels in the type of `points`."""
        if points.shape[-1:] != (3,):
            raise InputError(f"points must have shape (..., 3), not {tuple(points.shape)}")
        pixels = self.project(points.double())
        return pixels.to(points.dtype) if points.is_floating_point() else pixels


def parameter(value: Tensor) -> nn.Parameter:
    """A float64 calibration value, frozen until the caller asks for `requires_grad_()`."""
    return nn.Parameter(value.detach().double().clone(), requires_grad=False)
