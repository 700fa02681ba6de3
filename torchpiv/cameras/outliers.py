"""Target points that no camera can have seen where they are said to be."""

from contextlib import suppress

import torch
from torch import Tensor

from torchpiv.cameras.fitting import MODELS, fit_camera, held_out_residuals
from torchpiv.cameras.matrix import fit_matrix
from torchpiv.core.checks import checked

_TRIALS, _SAMPLE = 40, 8
_GROSS, _SUSPECT = 15.0, 12.0  # times the median residual: under a pinhole, and under the model that fits
_HARMLESS = 1.0  # pixels
_MOST = 0.2  # of the points; with more, it is the camera that does not fit
_ROUNDS = 10


def _misses(matrix: Tensor, points: Tensor, pixels: Tensor) -> Tensor:
    seen = points @ matrix[:, :3].T + matrix[:, 3]
    return (seen[:, :2] / seen[:, 2:] - pixels).norm(dim=1).nan_to_num(torch.inf)


def median_matrix(points: Tensor, pixels: Tensor) -> Tensor:
    """A camera matrix (3, 4) with a small median residual, which a few wrong `points` (N, 3) do not move."""
    generator, count = torch.Generator().manual_seed(0), len(points)
    samples = [torch.randperm(count, generator=generator, device="cpu")[:_SAMPLE] for _ in range(_TRIALS)]
    matrices = []
    for sample in (torch.arange(count, device="cpu"), *samples):
        with suppress(RuntimeError):  # a sample in one plane
            matrices.append(fit_matrix(points[sample], pixels[sample]))
    fallback = torch.eye(3, 4, dtype=points.dtype, device=points.device)
    # Of few points a sample would fit over half by itself.
    rank = min(count, (count + _SAMPLE) // 2 + 1)
    return min(matrices, key=lambda m: float(_misses(m, points, pixels).kthvalue(rank).values), default=fallback)


def _limit(residuals: Tensor, times: float) -> float:
    return max(times * float(residuals.median()), _HARMLESS)


def wrong_points(points: Tensor, pixels: Tensor) -> Tensor:
    """Which target `points` (N, 3) disagree with the camera that all other `pixels` (N, 2) fit, as (N,) booleans.

    Gross errors are found under a pinhole, since a polynomial would bend to them. The rest are found by their
    studentised residual: the geometric mean of that with the point in the fit and that without.
    """
    points = checked("points", points, ("N", 3)).double()
    pixels = checked("pixels", pixels, (len(points), 2)).double()
    none = torch.zeros(len(points), dtype=torch.bool, device=points.device)
    if len(points) < 1.5 * _SAMPLE:
        return none
    wrong = none
    with suppress(RuntimeError, ValueError):  # the fit itself says what is wrong with such points
        matrix = median_matrix(points, pixels)
        for _ in range(3):
            misses = _misses(matrix, points, pixels)
            wrong = misses > _limit(misses, _GROSS)
            matrix = fit_matrix(points[~wrong], pixels[~wrong])
        for _ in range(_ROUNDS if misses[~wrong].max() > _HARMLESS else 0):
            kept = (~wrong).nonzero()[:, 0]
            fit = fit_camera(points[kept], pixels[kept])
            outside = held_out_residuals(MODELS[fit.model][0], points[kept], pixels[kept])
            scores = (fit.residuals.norm(dim=1) * outside.norm(dim=1)).sqrt()
            worst = scores > max(_limit(scores, _SUSPECT), 0.5 * float(scores.max()))
            if not worst.any():
                break
            wrong = wrong.index_fill(0, kept[worst], True)
    return wrong if wrong.sum() <= _MOST * len(points) else none
