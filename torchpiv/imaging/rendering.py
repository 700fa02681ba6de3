"""Gaussian blobs drawn into images, and how far they are from recorded ones."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpiv.core.backend import fused


def blob_reach(width: float) -> int:
    """Pixels drawn on each side of a blob of standard deviation `width`: about the paper's 3 sigma."""
    return max(2, math.ceil(3.8 * width))


def render(pixels: Tensor, peaks: Tensor, widths: Tensor, shape: tuple[int, int], reach: int) -> Tensor:
    """Sum blobs `peak * exp(-d^2 / (2 width^2))`, sampled at pixel centres.

    Args:
        pixels: (K, N, 2) centres as (column, row), for K cameras.
        peaks: (K, N) heights.
        widths: Standard deviations in pixels along columns and rows, broadcast to (K, N, 2).
        shape: Rows and columns of each image.
        reach: Each blob covers the nearest `2 * reach` columns and rows.

    Returns:
        (K, rows, columns) images.
    """
    cameras, (rows, columns) = len(pixels), shape
    pixels = pixels.nan_to_num(-1e6).clamp(-1e6, 1e6)
    at = pixels.detach().floor()[..., None] + torch.arange(1 - reach, reach + 1, device=pixels.device)
    limit = pixels.new_tensor([[columns], [rows]])
    profile = torch.exp(-0.5 * ((at - pixels[..., None]) / widths[..., None]) ** 2)
    profile = profile * ((at >= 0) & (at < limit))
    at = at.clamp_min(0).minimum(limit - 1).long()
    index = at[:, :, 1, :, None] * columns + at[:, :, 0, None, :]
    value = peaks[..., None, None] * profile[:, :, 1, :, None] * profile[:, :, 0, None, :]
    flat = value.new_zeros(cameras, rows * columns).scatter_add(1, index.flatten(1), value.flatten(1))
    return flat.view(cameras, rows, columns)


def sharpened(images: Tensor, strength: float) -> Tensor:
    """`images` (..., rows, columns) filtered by (-a, 1 + 2a, -a) along both axes, with a = `strength`."""
    if not strength:
        return images
    for _ in range(2):
        wide = pad(images, (1, 1))
        images = ((1 + 2 * strength) * images - strength * (wide[..., 2:] + wide[..., :-2])).mT
    return images


def residuals(
    pixels: Tensor, peaks: Tensor, widths: Tensor, images: Tensor, reach: int, sharpen: float = 0.0
) -> Tensor:
    """`images` (K, rows, columns) less the blobs of `render`, `sharpened`; 0 at NaN pixels. No gradient."""
    with torch.no_grad():
        if fused(images):
            from torchpiv.kernels import render as kernel

            return kernel.residuals(*_spots(pixels, peaks, widths, images), images, reach, sharpen)
        plain = _subtract(pixels, peaks, widths, images, reach)
        return torch.where(images.isnan(), 0, sharpened(plain, sharpen))


def misfit(pixels: Tensor, peaks: Tensor, widths: Tensor, images: Tensor, reach: int, sharpen: float = 0.0) -> Tensor:
    """The sum of the plain times the sharpened `residuals`, in float64 and differentiable.

    Without sharpening this is the sum of squares. With it, it is generalised least squares for residuals
    that correlate between neighbouring pixels, as they do while particles are still missing.
    """
    if fused(images) and not images.requires_grad:
        from torchpiv.kernels import render as kernel

        return kernel.misfit(*_spots(pixels, peaks, widths, images), images, reach, sharpen)
    plain = _subtract(pixels, peaks, widths, images, reach)
    return (plain * sharpened(plain, sharpen)).sum(dtype=torch.float64)


def _spots(pixels: Tensor, peaks: Tensor, widths: Tensor, images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    kind = images.dtype
    return pixels.to(kind), peaks.to(kind).expand(pixels.shape[:2]), widths.to(kind).expand_as(pixels)


def _subtract(pixels: Tensor, peaks: Tensor, widths: Tensor, images: Tensor, reach: int) -> Tensor:
    model = render(*_spots(pixels, peaks, widths, images), (images.shape[1], images.shape[2]), reach)
    return torch.where(images.isnan(), 0, images - model)
