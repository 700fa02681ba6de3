"""The optical transfer function (OTF; Schanz et al. 2013): the image that a particle makes in each camera."""

import torch
from torch import Tensor, nn

from torchpiv.core import Volume
from torchpiv.core.checks import checked
from torchpiv.imaging.appearance import WIDTH_RANGE

MAX_SLANT = 0.9
HALO_WIDTH = 3.0  # how many times wider than its core a particle image's halo is


def quadratic_basis(points: Tensor, centre: Tensor, half: Tensor) -> Tensor:
    """Legendre polynomials up to degree 2, (10, N), at `points` (N, 3) in a box; constant beyond it."""
    x, y, z = ((points.T.contiguous() - centre[:, None]) / half[:, None]).clamp(-1.2, 1.2)
    squares = [1.5 * t * t - 0.5 for t in (x, y, z)]
    return torch.stack([torch.ones_like(x), x, y, z, *squares, x * y, y * z, z * x])


class GaussianOTF(nn.Module):
    """An OTF of elliptical Gaussians whose widths and gain vary smoothly over the volume in each camera.

    `widths` (K, 2) are the initial standard deviations along columns and rows, in pixels. The parameter
    `coefficients` (K, 3, 10) holds the logarithms of both widths and of the gain as quadratics.
    """

    centre: Tensor
    extent: Tensor

    def __init__(self, widths: Tensor, volume: Volume) -> None:
        super().__init__()
        widths = checked("widths", widths, ("K", 2))
        coefficients = widths.new_zeros(len(widths), 3, 10)
        coefficients[:, :2, 0] = widths.log()
        self.coefficients = nn.Parameter(coefficients, requires_grad=False)
        self.register_buffer("centre", volume.centre.to(widths))
        self.register_buffer("extent", volume.size.to(widths) / 2)

    def basis(self, positions: Tensor) -> Tensor:
        """The polynomials (10, N) that `coefficients` multiply."""
        return quadratic_basis(positions.to(self.centre.dtype), self.centre, self.extent)

    def forward(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Widths (K, N, 2) in pixels and gains (K, N) of particles at `positions` (N, 3)."""
        values = (self.coefficients @ self.basis(positions)).exp()
        return values[:, :2].clamp(*WIDTH_RANGE).mT, values[:, 2]


class LensOTF(GaussianOTF):
    """A `GaussianOTF` whose particle images are also slanted, and have a wide halo.

    The parameter `slanting` (K, 10) holds the correlation between column and row as a quadratic, and `skirts` (K,)
    the height, relative to the core's, of the halo: a second Gaussian that is `HALO_WIDTH` times as wide.
    """

    def __init__(self, widths: Tensor, volume: Volume) -> None:
        super().__init__(widths, volume)
        self.slanting = nn.Parameter(torch.zeros_like(self.coefficients[:, 0]), requires_grad=False)
        self.skirts = nn.Parameter(torch.zeros_like(self.coefficients[:, 0, 0]), requires_grad=False)

    def slants(self, positions: Tensor) -> Tensor | None:
        """Slants (K, N) of particles at `positions` (N, 3); None while all particle images are upright."""
        if not (self.slanting.requires_grad or self.slanting.any()):
            return None
        return (self.slanting @ self.basis(positions)).clamp(-MAX_SLANT, MAX_SLANT)


# The names of earlier releases.
GaussianBlobs = GaussianOTF
LensBlobs = LensOTF
