"""The image energy of iterative particle reconstruction."""

import torch
from torch import Tensor, nn

from torchpiv.cameras import Rig
from torchpiv.imaging.rendering import blob_reach, misfit, residuals

_DIFFERENCE = 0.01  # of a basis vector
_CHUNK = 1 << 14  # particles whose projections fit the cache


def reach_of(widths: Tensor) -> int:
    """The pixels to draw on each side of blobs of these `widths` (K, N, 2), judged by the widest view."""
    return blob_reach(float(widths.detach().mT.mean(2).max())) if widths.shape[1] else blob_reach(0)


class ImageEnergy(nn.Module):
    """The squared difference between recorded images and the images of a set of particles.

    Args:
        rig: The K cameras.
        images: (K, rows, columns) without background; NaN pixels do not count.
        blobs: A module that maps positions (N, 3) to widths (K, N, 2) and gains (K, N).
        sharpen: See `imaging.misfit`; 0 gives the paper's energy.
    """

    images: Tensor

    def __init__(self, rig: Rig, images: Tensor, blobs: nn.Module, sharpen: float = 0.0) -> None:
        super().__init__()
        self.rig, self.blobs, self.sharpen = rig, blobs, sharpen
        self.register_buffer("images", images, persistent=False)

    def forward(self, positions: Tensor, intensities: Tensor) -> Tensor:
        """The energy of particles at `positions` (N, 3), in world units, with `intensities` (N,)."""
        widths, gains = self.blobs(positions)
        return misfit(self.rig(positions), gains * intensities, widths, self.images, reach_of(widths), self.sharpen)

    def sample(self, pixels: Tensor) -> Tensor:
        """The images (K, N) at the pixels nearest to `pixels` (K, N, 2); NaN off the sensor."""
        visible = self.rig.visible(pixels)
        column, row = (pixels.mT + 0.5).long().unbind(1)
        values = self.images.flatten(1).gather(1, (row * self.images.shape[2] + column) * visible)
        return values.masked_fill(~visible, torch.nan)

    def residuals(self, positions: Tensor, intensities: Tensor, sharpen: float = 0.0) -> Tensor:
        """What the particles leave unexplained, (K, rows, columns)."""
        widths, gains = self.blobs(positions)
        return residuals(self.rig(positions), gains * intensities, widths, self.images, reach_of(widths), sharpen)


def _linearized(rig: Rig, positions: Tensor, basis: Tensor, kind: torch.dtype) -> tuple[Tensor, Tensor]:
    """Pixels (K, 2, N), and their slopes (3, K, 2, N) along the columns of `basis`.

    In float64 a short difference is as good as the derivative, and takes a quarter of autograd's time.
    """
    steps = torch.nn.functional.pad(basis * _DIFFERENCE, (1, 0))[..., None]
    out = positions.new_empty((4, len(rig), 2, len(positions)), dtype=kind)
    for points, part in zip(positions.T.double().split(_CHUNK, 1), out.split(_CHUNK, 3), strict=True):
        probes = (points.contiguous()[:, None] + steps).movedim(0, 2)
        for k, camera in enumerate(rig.cameras):
            pixels = camera(probes).mT
            part[0, k], part[1:, k] = pixels[0], (pixels[1:] - pixels[0]).div_(_DIFFERENCE)
    return out[0], out[1:]


class LocalEnergy(nn.Module):
    """An `ImageEnergy` with its cameras and blobs linearised about `positions` (N, 3).

    Within a round particles move about a voxel, over which a camera is linear to a thousandth of a
    pixel, so every camera model costs the same here. The variables are `steps` (3, N): particle n
    moves by `basis @ steps[:, n]`, times its scale.
    """

    def __init__(self, energy: ImageEnergy, positions: Tensor, basis: Tensor) -> None:
        super().__init__()
        self.energy, self.origins, self.basis = energy, positions, basis
        self.scales: Tensor | float = 1.0
        kind = energy.images.dtype
        with torch.no_grad():
            self.widths, gains = energy.blobs(positions)
            self.gains, self.reach = gains.contiguous(), reach_of(self.widths)
            self.pixels, self.slopes = _linearized(energy.rig, positions, basis, kind)

    def rescale(self, scales: Tensor) -> None:
        """Multiply each particle's step length by `scales` (N,)."""
        self.slopes, self.scales = self.slopes.mul_(scales), self.scales * scales

    def keep(self, index: Tensor) -> None:
        """Go on with only the particles `index`."""
        self.origins, self.widths = self.origins[index], self.widths.mT.index_select(2, index).mT
        self.gains, self.pixels, self.slopes = (
            t.index_select(-1, index) for t in (self.gains, self.pixels, self.slopes)
        )
        self.scales = self.scales[index] if isinstance(self.scales, Tensor) else self.scales

    def positions(self, steps: Tensor) -> Tensor:
        """World positions (N, 3) after `steps`."""
        return self.origins + (steps.detach() * self.scales).T.to(self.basis.dtype) @ self.basis.T

    def forward(self, steps: Tensor, intensities: Tensor) -> Tensor:
        """The energy after `steps` (3, N), with `intensities` (N,)."""
        x, y, z = steps
        pixels = self.pixels.addcmul(self.slopes[0], x).addcmul_(self.slopes[1], y).addcmul_(self.slopes[2], z)
        peaks = self.gains * intensities
        return misfit(pixels.mT, peaks, self.widths, self.energy.images, self.reach, self.energy.sharpen)
