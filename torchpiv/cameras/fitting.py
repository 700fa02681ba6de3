"""Cameras from target points, with no initial guess."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.cameras.base import Camera
from torchpiv.cameras.matrix import MatrixCamera, fit_matrix
from torchpiv.cameras.polynomial import CorrectedCamera, PolynomialCamera, exponents_up_to
from torchpiv.core.checks import checked
from torchpiv.errors import InputError, doubt, require_choice

_FOLDS = 5
_MIN_POINTS = 8
POOR = 2.0  # pixels of RMS error, with which nothing can be reconstructed
_WORTH = 0.97  # a richer model must bring the held-out error below this share


class CameraFit(NamedTuple):
    """A fitted `camera`, its `model`, its `residuals` (N, 2), and each model's held-out RMS error, in pixels."""

    camera: Camera
    model: str
    residuals: Tensor
    held_out: dict[str, float]

    @property
    def error(self) -> float:
        """The root mean square length of the residuals."""
        return _rms(self.residuals)


def _rms(residuals: Tensor) -> float:
    return float(residuals.square().sum(1).mean().sqrt())


def _polynomial(degree: int, points: Tensor, values: Tensor) -> PolynomialCamera:
    """A least-squares polynomial, without the terms that the points cannot tell from simpler ones."""
    low, high = points.aminmax(dim=0)
    exponents = points.new_tensor(exponents_up_to(degree))
    box = (low + high) / 2, (high - low) / 2
    terms = PolynomialCamera(exponents, points.new_zeros(2, len(exponents)), *box).terms(points).T
    kept: list[int] = []
    for term in range(len(exponents)):  # a target in two planes says nothing of z^2
        if torch.linalg.qr(terms[:, [*kept, term]], mode="r").R[-1, -1].abs() > 0.01 * len(points) ** 0.5:
            kept.append(term)
    return PolynomialCamera(exponents[kept], (torch.linalg.pinv(terms[:, kept]) @ values).T, *box)


def _projective(degree: int, points: Tensor, pixels: Tensor) -> Camera:
    camera = MatrixCamera(fit_matrix(points, pixels))
    return CorrectedCamera(camera, _polynomial(degree, points, pixels - camera(points))) if degree else camera


# From the simplest up, each with the fewest points that it needs.
MODELS: dict[str, tuple[Callable[[Tensor, Tensor], Camera], int]] = {
    "pinhole": (partial(_projective, 0), _MIN_POINTS),
    "soloff-2": (partial(_polynomial, 2), 25),
    "pinhole+2": (partial(_projective, 2), 30),
    "soloff-3": (partial(_polynomial, 3), 50),
    "pinhole+3": (partial(_projective, 3), 55),
    "pinhole+5": (partial(_projective, 5), 250),
}


def held_out_residuals(fit: Callable[[Tensor, Tensor], Camera], points: Tensor, pixels: Tensor) -> Tensor:
    """Each point's residual (N, 2) under a `fit` to the folds that it is not in."""
    folds = torch.randperm(len(points), generator=torch.Generator().manual_seed(0), device="cpu") % _FOLDS
    residuals = torch.empty_like(pixels)
    for k in range(_FOLDS):
        own = (folds == k).to(points.device)
        residuals[own] = pixels[own] - fit(points[~own], pixels[~own])(points[own])
    return residuals


def fit_camera(points: Tensor, pixels: Tensor, model: str | None = None) -> CameraFit:
    """Fit a camera to target `points` (N, 3) seen at `pixels` (N, 2).

    The models are a projective "pinhole", Soloff polynomials of degree 2 and 3, and the pinhole plus a
    polynomial of degree 2, 3 or 5, which takes up lens distortion and refraction. Unless `model`
    names one, the simplest that cross-validation cannot clearly better is chosen.
    """
    points = checked("points", points, ("N", 3)).double()
    pixels = checked("pixels", pixels, (len(points), 2)).double()
    if model is not None:
        require_choice("camera model", model, MODELS)
    least = MODELS[model or "pinhole"][1]
    if len(points) < least:
        raise InputError(f"the fit needs at least {least} target points, not {len(points)}")
    spread = torch.linalg.svdvals(points - points.mean(0))
    if spread[2] <= 2e-3 * spread[0]:
        raise InputError(
            "the target points are coplanar, which leaves depth unknown; record the target at two or more depths"
        )
    if not (pixels.std(0) > 0).all():
        raise InputError("the target points' pixels do not spread over the image; check the order of the columns")
    held_out, best = {}, model or "pinhole"
    for name, (fit, needed) in MODELS.items():
        if len(points) >= needed and model in (None, name):
            held_out[name] = _rms(held_out_residuals(fit, points, pixels))
            if held_out[name] < _WORTH * held_out[best] - 1e-3:
                best = name
    camera = MODELS[best][0](points, pixels)
    return CameraFit(camera, best, pixels - camera(points), held_out)


def question(fit: CameraFit, source: object) -> None:
    """Warn if a fit is too poor to reconstruct with."""
    if fit.error > POOR:
        doubt(f"{source}: the camera misses its target points by {fit.error:.1f} pixels; look for wrong points")
