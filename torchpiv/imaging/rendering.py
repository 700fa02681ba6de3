"""Rendering Gaussian particle images, and their residual against recorded images."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpiv.core.backend import fused

_DEVIATIONS = 3.8  # standard deviations rendered on each side; Lasinger et al. cut off at about 3
_FAR = 1e6  # pixels: beyond any sensor, and small enough to convert to an index
_Spots = tuple[Tensor, Tensor, Tensor, Tensor | None]


def blob_reach(width: float) -> int:
    """Pixels rendered on each side of a particle image of standard deviation `width`."""
    return max(2, math.ceil(_DEVIATIONS * width))


def render(
    pixels: Tensor, peaks: Tensor, widths: Tensor, shape: tuple[int, int], reach: int, slants: Tensor | None = None
) -> Tensor:
    """Sum particle images `peak * exp(-d^2 / (2 width^2))`, sampled at pixel centres.

    Args:
        pixels: (K, N, 2) centres as (column, row), for K cameras.
        peaks: (K, N) heights.
        widths: Standard deviations in pixels along columns and rows, broadcast to (K, N, 2).
        shape: Rows and columns of each image.
        reach: Each particle image covers the nearest `2 * reach` columns and rows.
        slants: (K, N) the correlation between column and row, above -1 and below 1. With them, no particle
            image reaches further than `blob_reach` of its own widths.

    Returns:
        (K, rows, columns) images.
    """
    rows, columns = shape
    pixels = pixels.nan_to_num(-_FAR).clamp(-_FAR, _FAR)
    steps = torch.arange(1 - reach, reach + 1, device=pixels.device)
    at = pixels.detach().floor()[..., None] + steps
    limit = torch.stack([pixels.new_full((1,), columns), pixels.new_full((1,), rows)])  # a list would be a transfer
    offsets = (at - pixels[..., None]) / widths[..., None]
    drawn = (at >= 0) & (at < limit)
    if slants is None:
        profile = torch.exp(-0.5 * offsets**2) * drawn
        value = peaks[..., None, None] * profile[:, :, 1, :, None] * profile[:, :, 0, None, :]
    else:
        drawn = drawn & ((steps - 0.5).abs() < (_DEVIATIONS * widths.detach()).ceil().clamp_min(2)[..., None])
        x = offsets[:, :, 0, None, :]
        y = offsets[:, :, 1, :, None]
        slant = slants[..., None, None]
        value = peaks[..., None, None] * torch.exp(-0.5 * ((x - slant * y) ** 2 / (1 - slant**2) + y**2))
        value = value * (drawn[:, :, 1, :, None] & drawn[:, :, 0, None, :])
    at = at.clamp_min(0).minimum(limit - 1).long()
    index = at[:, :, 1, :, None] * columns + at[:, :, 0, None, :]
    flat = value.new_zeros(len(pixels), rows * columns).scatter_add(1, index.flatten(1), value.flatten(1))
    return flat.unflatten(1, (rows, columns))


def sharpened(images: Tensor, strength: float) -> Tensor:
    """`images` (..., rows, columns) filtered by (-a, 1 + 2a, -a) along both axes, with a = `strength`."""
    if not strength:
        return images
    for _ in range(2):
        padded = pad(images, (1, 1))
        images = ((1 + 2 * strength) * images - strength * (padded[..., 2:] + padded[..., :-2])).mT
    return images


@torch.no_grad()
def residuals(
    pixels: Tensor,
    peaks: Tensor,
    widths: Tensor,
    images: Tensor,
    reach: int,
    sharpen: float = 0.0,
    slants: Tensor | None = None,
    clipped: Tensor | None = None,
) -> Tensor:
    """`images` (K, rows, columns) less those of `render`, `sharpened`. No gradient.

    They are 0 at NaN pixels, and where the model exceeds a saturated pixel, marked in `clipped` (K, rows, columns).
    """
    spots = _spots(pixels, peaks, widths, slants, images, clipped)
    if fused(images):
        from torchpiv.kernels import misfit as kernel

        return kernel.residuals(spots, images, clipped, (reach, _DEVIATIONS), sharpen)
    plain, counted = _subtract(spots, images, clipped, reach)
    return sharpened(plain, sharpen) * counted


def misfit(
    pixels: Tensor,
    peaks: Tensor,
    widths: Tensor,
    images: Tensor,
    reach: int,
    sharpen: float = 0.0,
    slants: Tensor | None = None,
    clipped: Tensor | None = None,
) -> Tensor:
    """The sum of the plain times the sharpened `residuals`, in float64 and differentiable.

    Without sharpening this is the sum of squares. With it, it is generalised least squares for residuals
    that correlate between neighbouring pixels, as they do while particles are still missing.
    """
    spots = _spots(pixels, peaks, widths, slants, images, clipped)
    if fused(images) and not images.requires_grad:
        from torchpiv.kernels import misfit as kernel

        return kernel.misfit(spots, images, clipped, (reach, _DEVIATIONS), sharpen)
    plain = _subtract(spots, images, clipped, reach)[0]
    return (plain * sharpened(plain, sharpen)).sum(dtype=torch.float64)


def _spots(
    pixels: Tensor, peaks: Tensor, widths: Tensor, slants: Tensor | None, images: Tensor, clipped: Tensor | None
) -> _Spots:
    """The parameters of the particle images, in the dtype of `images` and broadcast to (K, N)."""
    dtype = images.dtype
    if slants is None and clipped is not None:  # only the slanted kernel handles saturation
        slants = images.new_zeros(())
    slants = None if slants is None else slants.to(dtype).expand(pixels.shape[:2])
    return pixels.to(dtype), peaks.to(dtype).expand(pixels.shape[:2]), widths.to(dtype).expand_as(pixels), slants


def _subtract(spots: _Spots, images: Tensor, clipped: Tensor | None, reach: int) -> tuple[Tensor, Tensor]:
    """The plain residuals, and which pixels count."""
    residual = images - render(*spots[:3], (images.shape[1], images.shape[2]), reach, spots[3])
    counted = ~images.isnan() if clipped is None else ~(images.isnan() | (clipped & (residual < 0)))
    return torch.where(counted, residual, 0), counted
