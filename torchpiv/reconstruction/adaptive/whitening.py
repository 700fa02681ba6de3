"""The residuals as noise: the filter that whitens them, and their variance from place to place."""

from functools import cached_property

import torch
from torch import Tensor

from torchpiv.imaging.exposure import Exposure
from torchpiv.imaging.tiles import look_up, tile_means

_MOST_CORRELATED = 0.95  # the filter grows without bound as the correlation nears 1
_SHARPEST = 6.0  # times the OTF's variance; more would only amplify the misfit of its core
_SHARPEST_SHAPED = 1.2  # the same once shapes are fitted, where a glint's core would otherwise outweigh its particle
_SMOOTH = 0.06  # a spread of shapes beyond which particle images count as irregular
_TILE = 16  # OTF widths: enough to hold several particles' misfit


class Whitening:
    """For the `residuals` (K, rows, columns) of an `exposure`, modelled as a first-order autoregression.

    Neighbouring pixels have this `correlation`. `width` is the OTF's in pixels, and `spread` that of the shapes,
    or 0 while none are fitted.

    Attributes:
        sharpen: See `imaging.misfit`. It is rho / (1 - rho)^2 for a correlation rho between neighbouring pixels, so it
            fades once only noise is left.
    """

    def __init__(self, exposure: Exposure, residuals: Tensor, correlation: float, width: float, spread: float) -> None:
        rho = min(max(correlation, 0.0), _MOST_CORRELATED)
        # The filter separates overlapping particle images, but trusts their fine detail, which irregular ones lack.
        trust = exposure.overlap * (_SMOOTH / max(spread, _SMOOTH)) ** 2
        sharpest = _SHARPEST_SHAPED if spread else _SHARPEST
        self.sharpen = min(rho / (1 - rho) ** 2, sharpest * width**2) * trust
        # Whitening raises the variance of such residuals, and the correlation that it leaves misleads a fit as much.
        self._gain = (1 + 2 * self.sharpen * (1 - rho)) ** 2 * (1 + (1 - trust) * min(2 * rho / (1 - rho), 3))
        self._residuals = residuals
        self._side = round(_TILE * max(width, 1))
        self._least = exposure.noise[:, None] ** 2 + 1e-6  # keeps the priors finite in images without noise

    @cached_property
    def _variances(self) -> Tensor:
        return self._gain * torch.stack([tile_means(image.square(), self._side) for image in self._residuals])

    def variance(self, pixels: Tensor) -> Tensor:
        """The local variance (K, N) of the whitened residuals around `pixels` (K, N, 2)."""
        return look_up(self._variances, self._residuals.shape, pixels).maximum(self._least)
