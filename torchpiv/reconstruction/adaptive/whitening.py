"""The residuals as noise: the filter that whitens them, and how murky they are from place to place."""

from functools import cached_property

import torch
from torch import Tensor

from torchpiv.imaging.exposure import Exposure
from torchpiv.imaging.tiles import look_up, tile_means

_MOST_CORRELATED = 0.95  # the filter grows without bound as the correlation nears 1
_SHARPEST = 6.0  # times a blob's variance; more would only amplify the misfit of its core
_OVERLAPPING = 0.03  # the share of lit pixels from which blobs often overlap
_SMOOTH = 0.06  # a variety of shapes beyond which blobs count as ragged
_CORRELATED = 3.0  # the most that correlation adds to the residuals' variance, as a multiple of it
_TILE = 16  # blob widths: enough to hold several particles' misfit
_LEAST_MURK = 1e-6  # keeps the priors finite in images without noise


class Whitening:
    """For `residuals` (K, rows, columns) with this `correlation` between neighbouring pixels.

    `width` is the blobs' in pixels, and `ragged` the variety of their shapes.

    Attributes:
        sharpen: See `imaging.misfit`. It whitens a first-order autoregression, and fades once only noise is left.
    """

    def __init__(self, exposure: Exposure, residuals: Tensor, correlation: float, width: float, ragged: float) -> None:
        rho = min(max(correlation, 0.0), _MOST_CORRELATED)
        # It separates overlapping blobs at the price of trusting their fine detail, which ragged ones do not earn.
        trust = min(1.0, exposure.coverage / _OVERLAPPING) * (_SMOOTH / max(ragged, _SMOOTH)) ** 2
        self.sharpen = min(rho / (1 - rho) ** 2, _SHARPEST * width**2) * trust
        # Whitening raises the variance of such residuals, and what correlation it leaves misleads a blob as much.
        whitened = (1 + 2 * self.sharpen * (1 - rho)) ** 2
        whitened *= 1 + (1 - trust) * min(2 * rho / (1 - rho), _CORRELATED)
        self._residuals, self._whitened, self._side = residuals, whitened, round(_TILE * max(width, 1))
        self._least = exposure.noise[:, None] ** 2 + _LEAST_MURK

    @cached_property
    def _murk(self) -> Tensor:
        return self._whitened * torch.stack([tile_means(image.square(), self._side) for image in self._residuals])

    def murk(self, pixels: Tensor) -> Tensor:
        """The variance (K, N) of the whitened residuals around `pixels` (K, N, 2)."""
        return look_up(self._murk, self._residuals.shape, pixels).maximum(self._least)
