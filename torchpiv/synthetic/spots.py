"""Particle images from their closed form. No code is shared with `imaging`, so these can test it."""

import itertools
import math

import torch
from torch import Tensor

_REACH = 4.5  # standard deviations; under 1e-5 of the light lies beyond
_SHORTEST = 0.01  # standard deviations; a streak of no length would divide by zero
_NODES = (-1 / math.sqrt(12), 1 / math.sqrt(12))  # of the two-point Gauss-Legendre rule on a pixel
_SAMPLES = 1 << 18  # pixels held at a time


def draw_spots(centres: Tensor, light: Tensor, covariances: Tensor, streaks: Tensor, shape: tuple[int, int]) -> Tensor:
    """The float64 image `shape` of Gaussians that move at constant speed, integrated over each pixel.

    A spot's second moments are `covariance + streak streak^T / 12 + identity / 12`. The quadrature holds
    for standard deviations from about 0.4 pixels.

    Args:
        centres: (N, 2) float64, as (column, row), in the middle of the exposure.
        light: (N,), each spot's sum over all pixels.
        covariances: (N, 2, 2), in square pixels.
        streaks: (N, 2), from the start of the exposure to its end, in pixels.
        shape: Rows and columns.
    """
    rows, columns = shape
    image = centres.new_zeros(rows * columns)
    extents = _REACH * covariances.diagonal(dim1=1, dim2=2).sqrt() + streaks.abs() / 2
    reaches = extents.amax(1).ceil().long()
    for reach in reaches.unique().tolist():
        steps = torch.arange(-reach, reach + 1, device=centres.device)
        for some in (reaches == reach).nonzero()[:, 0].split(max(1, _SAMPLES // len(steps) ** 2)):
            pixels = centres[some].round().long()[:, :, None] + steps
            shares = _pixel_shares(pixels - centres[some, :, None], covariances[some], streaks[some])
            column = pixels[:, 0, None, :]
            row = pixels[:, 1, :, None]
            inside = (column >= 0) & (column < columns) & (row >= 0) & (row < rows)
            index = (row * columns + column) * inside
            image.index_add_(0, index.flatten(), (shares * inside * light[some, None, None]).flatten())
    return image.view(shape)


def _pixel_shares(offsets: Tensor, covariances: Tensor, streaks: Tensor) -> Tensor:
    """The share (N, W, W) of each spot's light in the pixels whose columns and rows lie at `offsets` (N, 2, W).

    In coordinates that make the covariance the identity, with u along a streak of length L and v across it,
    the density is `phi(v) (Phi(u + L / 2) - Phi(u - L / 2)) / L`, for the normal density phi and its integral Phi.
    """
    whitening = torch.linalg.inv(torch.linalg.cholesky(covariances))
    path = (whitening @ streaks[:, :, None])[:, :, 0]
    length = path.norm(dim=1).clamp_min(_SHORTEST)[:, None, None]
    heading = torch.atan2(path[:, 1], path[:, 0])
    turn = torch.stack([heading.cos(), heading.sin(), -heading.sin(), heading.cos()], 1).view(-1, 2, 2)
    mapping = (turn @ whitening)[..., None, None]
    total = offsets.new_zeros(len(offsets), offsets.shape[2], offsets.shape[2])
    for right, down in itertools.product(_NODES, repeat=2):
        x = offsets[:, None, 0, None, :] + right
        y = offsets[:, None, 1, :, None] + down
        u, v = (mapping[:, :, 0] * x + mapping[:, :, 1] * y).unbind(1)
        swept = torch.special.ndtr(u + length / 2) - torch.special.ndtr(u - length / 2)
        total += torch.exp(-v.square() / 2) * swept.clamp_min(0)
    return total * torch.linalg.det(whitening)[:, None, None] / (len(_NODES) ** 2 * math.sqrt(2 * math.pi) * length)
