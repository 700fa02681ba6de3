"""Refraction at flat windows."""

import torch
from torch import Tensor

from torchpiv.cameras.base import Camera, parameter
from torchpiv.core.checks import checked
from torchpiv.errors import InputError

_NEWTON_STEPS = 12


class RefractedCamera(Camera):
    """A central camera `base` that looks into the fluid through parallel plates.

    Args:
        base: The camera as it would see with nothing in the way.
        centre: (3,) its centre of projection.
        surface: (3,) a point on the face that touches the fluid.
        normal: (3,) perpendicular to the plates, either way.
        thicknesses: (P,) of the plates, from the fluid to the camera.
        indices: (P + 2,) refractive indices: the fluid's, the plates', then that around the camera.
    """

    def __init__(
        self,
        base: Camera,
        centre: Tensor,
        surface: Tensor,
        normal: Tensor,
        thicknesses: Tensor,
        indices: Tensor,
    ) -> None:
        super().__init__()
        self.base, self.shape = base, base.shape
        self.centre = parameter(checked("centre", centre, (3,)))
        self.surface = parameter(checked("surface", surface, (3,)))
        self.normal = parameter(checked("normal", normal, (3,)))
        self.thicknesses = parameter(checked("thicknesses", thicknesses, ("P",)))
        self.indices = parameter(checked("indices", indices, (len(self.thicknesses) + 2,)))
        if not self.normal.any() or (self.indices <= 0).any() or (self.thicknesses < 0).any():
            raise InputError("a window needs a normal other than zero, positive indices and no negative thickness")
        if ((self.surface - self.centre) @ self.normal).abs() <= self.thicknesses.sum() * self.normal.norm():
            raise InputError("the camera lies inside its own window; check the window's position and thickness")

    def project(self, points: Tensor) -> Tensor:
        normal = self.normal / self.normal.norm()
        normal = normal * ((self.surface - self.centre) @ normal).sign()
        window = (self.surface - self.centre) @ normal
        offsets = (points - self.centre).reshape(-1, 3).T
        depth = normal @ offsets
        sideways = offsets - normal[:, None] * depth
        squares = sideways.square().sum(0)
        paths = [depth - window, *self.thicknesses, window - self.thicknesses.sum()]
        ratios = (self.indices / self.indices[-1]) ** 2

        # The ray leaves the camera with the tangent t = q r, for a point r off the normal. In a medium of
        # relative index n, Snell's law makes that t / sqrt(n^2 + (n^2 - 1) t^2).
        q = 1 / (paths[0] / ratios[0].sqrt() + (torch.stack(paths[1:]) / ratios[1:].sqrt()).sum())
        for _ in range(_NEWTON_STEPS):
            reached, slope = -torch.ones_like(depth), torch.zeros_like(depth)
            for path, ratio in zip(paths, ratios, strict=True):
                root = (ratio + (ratio - 1) * q * q * squares).clamp_min(1e-12).rsqrt()
                reached, slope = reached + path * q * root, slope + path * ratio * root**3
            q = q - reached / slope
            if not (abs(reached) > 1e-6).any():  # the step just taken squares that
                break
        apparent = self.centre[:, None] + window * (normal[:, None] + q * sideways)
        return self.base.project(apparent.T).reshape(*points.shape[:-1], 2)
