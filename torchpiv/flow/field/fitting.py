"""The most probable field given the pairs and the prior, at a cost linear in the volume.

With K the prior's covariance between the pairs and N their noise, the field is `K(x, pairs) f` for the
forces `f = (K + N)^-1 d`. K is never formed: each layer scatters the forces onto a B-spline grid of
its own scale, blurs them into potentials, and takes their curl.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn

from torchpiv.core import Event, Volume
from torchpiv.core.events import Callback, ignore
from torchpiv.core.volume import MAX_NODES
from torchpiv.errors import InputError, doubt
from torchpiv.flow.field import spline
from torchpiv.flow.field.likelihood import subsample
from torchpiv.flow.field.preconditioner import Vecchia
from torchpiv.flow.field.prior import Prior
from torchpiv.neighbors.blur import blur_
from torchpiv.neighbors.cells import spatial_order
from torchpiv.neighbors.spacing import typical_spacing
from torchpiv.optim import ConjugateGradient

_CELLS_PER_LENGTH = (1.3, 2.4)  # the fewest and the most; finer splines follow a Gaussian better
_CELLS_PER_SPACING = 2.0
_TOLERANCE, _MAX_STEPS = 0.03, 150  # the tolerance is in standard deviations of a prediction
_STUCK, _RETRIES, _LOOSER = 3 * _TOLERANCE, 2, 20
_SPLINE_ERROR = 2e-3  # of a layer's variance
_LEAST_NOISE = 1e-4  # of the displacements' variance; fitting closer takes hundreds of steps
_THINNING, _FEW = 8, 40


class _Layer:
    """One scale of the prior, on a grid that covers `volume`."""

    def __init__(self, length: float, variance: float, potential_share: float, volume: Volume, spacing: float) -> None:
        fewest, most = _CELLS_PER_LENGTH
        fineness = min(max(_CELLS_PER_SPACING * length / spacing, fewest), most) if spacing else most
        self.cell = length / fineness
        self.shape = tuple(int(size / self.cell) + 5 for size in volume.size.tolist())
        if math.prod(self.shape) > MAX_NODES:
            raise InputError(
                f"{volume} is too large for pairs {spacing:.3g} apart; remove particles that lie far from all "
                "others, such as placeholders, or give a smaller volume"
            )
        self.origin = volume.centre - self.cell * (volume.size.new_tensor(self.shape) - 1) / 2
        # Two cubic B-splines add a variance of 2/3 cell^2; the blur makes up the rest of the layer's Gaussian.
        blur = math.sqrt(fineness**2 - 2 / 3)
        self.taps = tuple(math.exp(-0.5 * (i / blur) ** 2) for i in range(-round(5.5 * blur), round(5.5 * blur) + 1))
        gain = variance * fineness**2 * (fineness / blur) ** 3
        self.gains = gain * volume.size.new_tensor([*[(1 - potential_share) / 2] * 3, potential_share])

    def cells(self, points: Tensor) -> Tensor:
        return ((points - self.origin) / self.cell).contiguous()

    def potentials(self, forces: Tensor, cells: Tensor) -> Tensor:
        return blur_(spline.scatter(forces, cells, self.shape), self.taps).mul_(self.gains)


class PairEnergy(nn.Module):
    """`f . (K + N) f / 2 - f . d`, the dual of the misfit to the pairs plus the prior's energy.

    Args:
        prior: K and N.
        positions: (M, 3) float64, inside `volume`.
        displacements: d, (M, 3), with their mean removed.
        volume: Where the field can be evaluated.
        spacing: The distance between pairs; if given, layers finer than that get coarser grids.
    """

    def __init__(
        self, prior: Prior, positions: Tensor, displacements: Tensor, volume: Volume, spacing: float = 0.0
    ) -> None:
        super().__init__()
        self.displacements, self.noise = displacements, positions.new_tensor(prior.noise)
        scales = zip(prior.lengths, prior.variances, strict=True)
        self.layers = [_Layer(length, variance, prior.potential_share, volume, spacing) for length, variance in scales]
        self.cells = [layer.cells(positions) for layer in self.layers]

    def potentials(self, forces: Tensor) -> list[Tensor]:
        """Each layer's spline coefficients of the field that `forces` (M, 3) cause."""
        return [layer.potentials(forces, cells) for layer, cells in zip(self.layers, self.cells, strict=True)]

    def forward(self, forces: Tensor) -> Tensor:
        """The energy of `forces` (M, 3)."""
        fixed = forces.detach()  # K + N is symmetric, so one product gives both the value and the gradient
        response = sum(map(spline.evaluate, self.potentials(fixed), self.cells), self.noise * fixed)
        return ((forces - fixed / 2) * response - forces * self.displacements).sum()


def fit_displacements(
    prior: Prior, positions: Tensor, displacements: Tensor, points: Tensor, callback: Callback = ignore
) -> Tensor:
    """The posterior mean (P, 3) at `points` (P, 3), given `displacements` (M, 3) at `positions` (M, 3).

    Conjugate gradients settle the small scales first and leave a smooth residual. Ever fewer pairs
    and coarser layers then fit that residual, for a small part of the cost of iterating on.
    """
    order = spatial_order(positions)
    positions, mean = positions[order], displacements.mean(0)
    rest = displacements[order] - mean
    # The splines follow the prior only so closely. Below that, the preconditioner would be for another problem.
    spacing = typical_spacing(positions)
    fine = min(1.0, 0.6 * spacing / prior.length) ** 3
    floor = _SPLINE_ERROR * fine * sum(variance / 8**j for j, variance in enumerate(prior.variances))
    prior = prior.noisier(max(floor, _LEAST_NOISE * float(rest.square().mean())))
    around = torch.stack([bound for cloud in (positions, points) for bound in cloud.T.contiguous().aminmax(dim=1)])
    volume = Volume(around.amin(0) - prior.length / 100, around.amax(0) + prior.length / 100)
    energy = PairEnergy(prior, positions, rest, volume, spacing)
    layers, potentials = energy.layers, list[Tensor]()
    tolerance, steps = _TOLERANCE, 0
    while True:
        forces = torch.zeros_like(positions, requires_grad=True)
        optimizer = ConjugateGradient([forces], Vecchia(prior, positions))
        for _ in range(_MAX_STEPS):
            optimizer.step(partial(energy, forces))
            steps += 1
            callback(Event("field", steps, None, {"residual": optimizer.progress}))
            if optimizer.progress < tolerance:
                break
        if not potentials and optimizer.progress > _STUCK and steps <= _RETRIES * _MAX_STEPS:
            # A smooth flow with little noise: an unfinished close fit is far worse than a finished looser one.
            prior = prior.noisier(_LOOSER * max(prior.noise))
            energy.noise = positions.new_tensor(prior.noise)
            continue
        if optimizer.progress > 10 * _TOLERANCE:
            doubt(f"the field's fit stopped {optimizer.progress:.1f} standard deviations short of the pairs")
        found = energy.potentials(forces.detach())
        if potentials:
            for total, part in zip(potentials[-len(found) :], found, strict=True):
                total += part
        else:
            potentials = list(found)
        if len(positions) < _THINNING * _FEW:
            break
        some = subsample(len(positions), len(positions) // _THINNING, positions.device)
        positions, rest, tolerance = (
            positions[some],
            -optimizer.state[forces]["gradient"][some],
            tolerance / 4,
        )
        if len(prior.variances) > 1:  # the finest layer is noise to pairs this far apart
            prior = replace(prior.noisier(prior.variances[0]), length=2 * prior.length, variances=prior.variances[1:])
        energy = PairEnergy(prior, positions, rest, volume, spacing)
    return _evaluate(layers, potentials, points).add_(mean)


def _evaluate(layers: list[_Layer], potentials: list[Tensor], points: Tensor) -> Tensor:
    total = torch.zeros_like(points)
    for rows, chunk in zip(total.split(1 << 16), points.split(1 << 16), strict=True):
        for layer, potential in zip(layers, potentials, strict=True):
            rows += spline.evaluate(potential, layer.cells(chunk))
    return total
