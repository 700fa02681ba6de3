"""The image energy of iterative particle reconstruction (IPR; Wieneke 2013)."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchpiv.cameras import Rig
from torchpiv.core import Particles
from torchpiv.core.backend import fused
from torchpiv.imaging.appearance import WIDTH_RANGE
from torchpiv.imaging.otf import HALO_WIDTH, MAX_SLANT
from torchpiv.imaging.rendering import blob_reach, misfit, residuals
from torchpiv.reconstruction.cloud import GAIN, RIGHT, SLANT, TALL, WIDE, Cloud

_DIFFERENCE = 0.01  # of a basis vector: the step of the finite differences
_CHUNK = 1 << 14  # particles whose projections fit the cache


def _reach(widths: Tensor, slanted: bool = False) -> int:
    """The pixels to render on each side of particle images of these `widths` (K, N, 2).

    Upright ones take the largest mean width of any view. Slanted ones have their own windows, which this only limits.
    """
    if not widths.shape[1]:
        return blob_reach(0)
    reach = blob_reach(float(widths.detach().mT.mean(2).max()))
    return min(blob_reach(float(widths.detach().max())), 2 * reach) if slanted else reach


class Spots(NamedTuple):
    """N particle images in K views: `pixels` (K, N, 2), `peaks` (K, N), `widths` (K, N, 2), `slants` (K, N) or None."""

    pixels: Tensor
    peaks: Tensor
    widths: Tensor
    slants: Tensor | None

    def reshaped(self, shapes: Tensor) -> "Spots":
        """These with their own `shapes` (6, K, N); see `Cloud`. A change of size keeps the sum of squares."""
        widths = (self.widths * shapes[WIDE:SLANT].exp().movedim(0, 2)).clamp(*WIDTH_RANGE)
        slants = (shapes[SLANT] if self.slants is None else self.slants + shapes[SLANT]).clamp(-MAX_SLANT, MAX_SLANT)
        peaks = self.peaks * (1 + shapes[GAIN]) * torch.exp(-0.5 * (shapes[WIDE] + shapes[TALL]))
        return Spots(self.pixels + shapes[RIGHT:].movedim(0, 2), peaks, widths, slants)

    @property
    def reach(self) -> int:
        """The pixels to render on each side."""
        return _reach(self.widths, self.slants is not None)


class ImageEnergy(nn.Module):
    """The squared difference between recorded images and the images of a set of particles.

    Args:
        rig: The K cameras.
        images: (K, rows, columns) without background; NaN pixels do not count.
        blobs: The optical transfer function (OTF): a module that maps positions (N, 3) to widths (K, N, 2) and gains
            (K, N). Like `LensOTF`, it may also have a method `slants`, and an attribute `skirts` for its halos.
        sharpen: See `imaging.misfit`; 0 gives the sum of squares of Lasinger et al.
        clipped: (K, rows, columns) True at saturated pixels, which are only lower bounds.
    """

    images: Tensor
    clipped: Tensor | None

    def __init__(
        self, rig: Rig, images: Tensor, blobs: nn.Module, sharpen: float = 0.0, clipped: Tensor | None = None
    ) -> None:
        super().__init__()
        self.rig = rig
        self.blobs = blobs
        self.sharpen = sharpen
        self.register_buffer("images", images, persistent=False)
        self.register_buffer("clipped", clipped, persistent=False)
        self.decoy_shifts: Tensor | None = None  # (K, 2) pixels
        self.held_skirts: Tensor | None = None  # `images` less the halos

    @property
    def cores(self) -> Tensor:
        """The images that the cores are fitted to. The halos are smooth, so they are subtracted once an iteration."""
        return self.images if self.held_skirts is None else self.held_skirts

    def spots(self, particles: Particles, plain: bool = False) -> Spots:
        """The cores of the `particles`' images; if `plain`, without their own shapes."""
        positions = particles.positions
        widths, gains = self.blobs(positions)
        pixels = self.rig(positions)
        if isinstance(particles, Cloud) and self.decoy_shifts is not None:
            pixels = pixels + self.decoy_shifts[:, None] * particles.decoy[:, None]
        spots = Spots(
            pixels, gains * particles.intensities, widths, getattr(self.blobs, "slants", lambda _: None)(positions)
        )
        shapes = particles.shapes if isinstance(particles, Cloud) and not plain else None
        return spots if shapes is None else spots.reshaped(shapes.permute(1, 2, 0))

    @torch.no_grad()
    def mean_widths(self, positions: Tensor) -> Tensor:
        """The OTF's widths (K, 2), averaged over some of `positions` (N, 3) or, without any, over the volume."""
        return self.blobs(positions[:: 1 + len(positions) // 500] if len(positions) else self.rig.probes)[0].mean(1)

    def _with_halos(self, spots: Spots) -> Spots:
        """The cores `spots`, followed by their halos if the OTF has any."""
        heights = getattr(self.blobs, "skirts", None)
        if heights is None or not (heights.requires_grad or heights.any()):
            return spots
        slants = torch.zeros_like(spots.peaks) if spots.slants is None else spots.slants
        halos = spots.pixels, spots.peaks * heights[:, None], spots.widths * HALO_WIDTH, slants
        return Spots(*(torch.cat(both, 1) for both in zip((*spots[:3], slants), halos, strict=True)))

    def misfit(self, spots: Spots, images: Tensor | None = None, reach: int | None = None) -> Tensor:
        """The energy of `spots` in `images`, by default the `cores`."""
        images = self.cores if images is None else images
        return misfit(*spots[:3], images, reach or spots.reach, self.sharpen, spots.slants, self.clipped)

    def rest(self, spots: Spots, sharpen: float = 0.0, images: Tensor | None = None) -> Tensor:
        """The residual (K, rows, columns) of `spots` in `images`, by default the `cores`."""
        images = self.cores if images is None else images
        return residuals(*spots[:3], images, spots.reach, sharpen, spots.slants, self.clipped)

    def skirt_light(self, spots: Spots) -> Tensor:
        """The images (K, rows, columns) of halos that are as high as the `spots`."""
        halos = spots._replace(peaks=-spots.peaks, widths=spots.widths * HALO_WIDTH)
        return residuals(*halos[:3], torch.zeros_like(self.images), _reach(halos.widths), 0.0, halos.slants)

    def forward(self, positions: Tensor, intensities: Tensor) -> Tensor:
        """The energy of particles at `positions` (N, 3), in world units, with `intensities` (N,)."""
        return self.misfit(self._with_halos(self.spots(Particles(positions, intensities))), self.images)

    def sample(self, pixels: Tensor) -> Tensor:
        """The images (K, N) at the pixels nearest to `pixels` (K, N, 2); NaN off the sensor."""
        visible = self.rig.visible(pixels)
        column, row = (pixels.mT + 0.5).long().unbind(1)
        values = self.images.flatten(1).gather(1, (row * self.images.shape[2] + column) * visible)
        return values.masked_fill(~visible, torch.nan)

    def residuals(self, positions: Tensor, intensities: Tensor, sharpen: float = 0.0) -> Tensor:
        """The residual images (K, rows, columns): the recorded ones less those of the particles."""
        return self.rest(self._with_halos(self.spots(Particles(positions, intensities))), sharpen, self.images)


def _linearized(rig: Rig, positions: Tensor, basis: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Pixels (K, 2, N), and their slopes (3, K, 2, N) along the columns of `basis`.

    In float64 a short difference is as good as the derivative, and takes a quarter of autograd's time.
    """
    steps = torch.nn.functional.pad(basis * _DIFFERENCE, (1, 0))[..., None]
    out = positions.new_empty((steps.shape[1], len(rig), 2, len(positions)), dtype=dtype)
    for points, part in zip(positions.T.double().split(_CHUNK, 1), out.split(_CHUNK, 3), strict=True):
        probes = (points.contiguous()[:, None] + steps).movedim(0, 2)
        for k, camera in enumerate(rig.cameras):
            pixels = camera(probes).mT
            part[0, k] = pixels[0]
            part[1:, k] = (pixels[1:] - pixels[0]).div_(_DIFFERENCE)
    return out[0], out[1:]


class LocalEnergy(nn.Module):
    """An `ImageEnergy` with its cameras linearised about `positions` (N, 3), and its OTF fixed there.

    In one iteration particles move about a voxel, over which a camera is linear to a thousandth of a
    pixel, so every camera model costs the same here. The variables are `steps` (3, N): particle n
    moves by `basis @ steps[:, n]`, times its scale. Those marked in `decoy` (N,) are drawn at the decoys' pixels.
    """

    @torch.no_grad()
    def __init__(self, energy: ImageEnergy, positions: Tensor, basis: Tensor, decoy: Tensor | None = None) -> None:
        super().__init__()
        self.energy = energy
        self.origins = positions
        self.basis = basis
        self.scales: Tensor | float = 1.0
        widths, gains = energy.blobs(positions)
        self.widths = widths.mT.contiguous().mT  # as the kernel reads them
        self.gains = gains.contiguous()
        self.slants = getattr(energy.blobs, "slants", lambda _: None)(positions)
        self.reach = _reach(self.widths, self.slants is not None)
        self.pixels, self.slopes = _linearized(energy.rig, positions, basis, energy.images.dtype)
        if decoy is not None and energy.decoy_shifts is not None:
            self.pixels += energy.decoy_shifts[..., None].to(self.pixels.dtype) * decoy

    def rescale(self, scales: Tensor) -> None:
        """Multiply each particle's step length by `scales` (N,)."""
        self.slopes.mul_(scales)
        self.scales = self.scales * scales

    def keep(self, index: Tensor) -> None:
        """Go on with only the particles `index`."""
        self.origins = self.origins[index]
        self.widths = self.widths.mT.index_select(2, index).mT
        self.gains, self.pixels, self.slopes = (
            t.index_select(-1, index) for t in (self.gains, self.pixels, self.slopes)
        )
        self.slants = None if self.slants is None else self.slants.index_select(1, index)
        self.scales = self.scales[index] if isinstance(self.scales, Tensor) else self.scales

    def positions(self, steps: Tensor) -> Tensor:
        """World positions (N, 3) after `steps`."""
        return self.origins + (steps.detach() * self.scales).T.to(self.basis.dtype) @ self.basis.T

    def projected(self, steps: Tensor) -> Tensor:
        """The pixels (K, 2, N) after `steps`."""
        if fused(self.pixels):
            from torchpiv.kernels import projection as kernel

            return kernel.projected(self.pixels, self.slopes, steps.to(self.pixels.dtype))
        x, y, z = steps
        return self.pixels.addcmul(self.slopes[0], x).addcmul_(self.slopes[1], y).addcmul_(self.slopes[2], z)

    def forward(self, steps: Tensor, intensities: Tensor, shapes: Tensor | None = None) -> Tensor:
        """The energy after `steps` (3, N), with `intensities` (N,) or (K, N), and the `shapes` of `Spots.reshaped`."""
        spots = Spots(self.projected(steps).mT, self.gains * intensities, self.widths, self.slants)
        if shapes is None:
            return self.energy.misfit(spots, reach=self.reach)
        return self.energy.misfit(spots.reshaped(shapes), reach=2 * _reach(self.widths))
