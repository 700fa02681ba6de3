"""Choosing the prior by how well each pair is predicted from its neighbours."""

import math

import numpy as np
import torch
from torch import Tensor

from torchpiv.flow.field.kriging import Kriged, krige
from torchpiv.flow.field.prior import Prior
from torchpiv.neighbors import nearest
from torchpiv.neighbors.spacing import typical_spacing

NEIGHBOURS = 16
_FREEDOM = 5.0  # of the Student distribution of prediction errors: turbulence is intermittent, pairs can be wrong
_LEAST_NOISE = 1e-6  # of the displacements' variance, which keeps the systems well conditioned


def mahalanobis(errors: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Squared Mahalanobis lengths of `errors` (..., 3), and log-determinants of `covariance` (..., 3, 3)."""
    (a, b, c), (_, d, e), (_, _, f) = (row.unbind(-1) for row in covariance.unbind(-2))
    x, y, z = errors.unbind(-1)
    d, e, y = (d - b * b / a).clamp_min(1e-300), e - b * c / a, y - b / a * x
    f, z = (f - c * c / a - e * e / d).clamp_min(1e-300), z - c / a * x - e / d * y
    return x * x / a + y * y / d + z * z / f, a.log() + d.log() + f.log()


def log_density(errors: Tensor, covariance: Tensor) -> Tensor:
    """The log-density (...) of `errors` (..., 3) under a Student distribution with this covariance."""
    squares, log_determinant = mahalanobis(errors, covariance)
    constant = math.lgamma((_FREEDOM + 3) / 2) - math.lgamma(_FREEDOM / 2) - 1.5 * math.log((_FREEDOM - 2) * math.pi)
    return constant - log_determinant / 2 - (_FREEDOM + 3) / 2 * (squares / (_FREEDOM - 2)).log1p()


def subsample(count: int, most: int, device: torch.device) -> Tensor:
    """Up to `most` ascending indices below `count`, scattered but the same on every run."""
    chosen = torch.randperm(count, generator=torch.Generator().manual_seed(0), device="cpu")[:most]
    return chosen.sort().values.to(device)


def others(queries: Tensor, own: Tensor, positions: Tensor, k: int) -> Tensor:
    """The `k` nearest (M, k) of `positions` to each query, leaving out its `own` (M,); -1 for none."""
    found = nearest(queries, positions, k + 1)[0]
    passed = (found[:, :k] == own[:, None]).cumsum(1) > 0
    return torch.where(passed, found[:, 1:], found[:, :k])


def with_noise(prior: Prior, local: Kriged) -> Tensor:
    """The covariance (M, 3, 3) of a measured displacement about its prediction."""
    return local.covariance + local.covariance.new_tensor(prior.noise).diag()


class PriorSearch:
    """Leave-one-out cross-validation over a family of priors; each search starts from the last.

    The layers' variances follow a power law, bent at the smallest layer and levelling off at the
    displacements' total variance. Free are the smallest length, the law's height and slope, the bend,
    and the three noise variances.

    Args:
        compressibility: See `Prior`.
        length: Fixes the smallest length.
        noise: Fixes the standard deviation of a measured displacement's components.
    """

    def __init__(self, compressibility: float = 0.0, length: float | None = None, noise: float | None = None) -> None:
        self.compressibility, self.length, self.noise = compressibility, length, noise
        self.last: np.ndarray | None = None

    def __call__(self, positions: Tensor, displacements: Tensor, samples: int, steps: int) -> Prior:
        """The best prior within `steps` quasi-Newton steps, judged on up to `samples` of the pairs."""
        from scipy.optimize import minimize  # slow to import, and only this needs it

        values = displacements - displacements.mean(0)
        extent = float((positions.amax(0) - positions.amin(0)).max()) or 1.0
        spacing = typical_spacing(positions) or extent
        total = max(float(values.square().mean()), (1e-6 * spacing) ** 2)
        held = subsample(len(positions), samples, positions.device)
        queries, targets = positions[held], values[held]
        neighbours = others(queries, held, positions, NEIGHBOURS)
        data = [queries, neighbours, positions, values, targets]

        def build(x: np.ndarray) -> Prior:
            length, height, bend = math.exp(x[0]), math.exp(x[1]), math.exp(x[3])
            layers = max(1, math.ceil(math.log2(extent / length)))
            laws = [height * (length * 2**j / spacing) ** x[2] * (1 if j else bend) for j in range(layers)]
            nx, ny, nz = np.exp(x[4:]).tolist()
            return Prior(
                length,
                tuple(float(1 / (1 / law + 1 / total)) for law in laws),
                (nx, ny, nz),
                self.compressibility,
            )

        def loss(x: np.ndarray) -> float:
            prior = build(x)
            local = krige(prior, data[0], data[1], data[2], data[3])
            return -float(log_density(data[4] - local.mean, with_noise(prior, local)).mean().nan_to_num(-1e6))

        lengths = (self.length,) * 2 if self.length else (0.35 * spacing, max(extent, spacing))
        noises = (max(self.noise**2, _LEAST_NOISE * total),) * 2 if self.noise else (_LEAST_NOISE * total, 2 * total)
        bounds = np.log([lengths, (1e-6 * total, 10 * total), (1, math.e**4), (0.05, 5), *[noises] * 3])
        if self.last is None:
            step = float((targets - values[neighbours[:, 0]]).square().mean(1).median()) + 1e-9 * total
            self.last = np.log([0.7 * spacing, step, math.e, 1, *[step / 20] * 3])
        start = self.last.copy()
        start[4:] = start[4:].clip(start[1] + math.log(1e-3))  # the loss is flat in a noise that is too small
        options = {"maxiter": steps, "eps": 1e-4, "ftol": 1e-4 / max(abs(loss(start.clip(*bounds.T))), 1)}
        self.last = minimize(loss, start.clip(*bounds.T), method="L-BFGS-B", bounds=bounds, options=options).x
        data.clear()  # an older SciPy leaves `loss` in a reference cycle
        return build(self.last)
