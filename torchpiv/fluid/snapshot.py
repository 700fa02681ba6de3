"""Each frame alone: the most probable field given its tracers, from which the fit starts."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchpiv.flow.field.preconditioner import Vecchia
from torchpiv.flow.field.prior import Prior
from torchpiv.fluid.box import FourierBox
from torchpiv.fluid.linear import ModeMatrices
from torchpiv.optim import ConjugateGradient

TOLERANCE, MOST_STEPS = 0.005, 40  # of the residual, in standard deviations
_NOISIEST = 30.0  # times the median variance; such samples say little, and would slow the solver


def snapshot(
    box: FourierBox, prior: Prior, variances: Tensor, axes: Tensor, points: Tensor, values: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """The modes (A, M) and the mean (3,) of a vector field with `values` (N, 3) at world `points` (N, 3).

    It is solved for one force at each point, where a preconditioner exists that the open faces do not spoil.

    Args:
        box: Whose modes they are.
        prior: In cells; it only preconditions.
        variances: (M,) of the modes.
        axes: (A, 3, M) along which the modes may point.
        points: See above.
        values: See above.
        noise: (N, 3) the variances of the values.
    """
    if not len(points):
        return axes[:, 0] * 0j, axes.new_zeros(3)
    useful = noise.mean(1) <= _NOISIEST * noise.mean(1).median()
    points, values, noise = points[useful], values[useful], noise[useful]
    mean, stencil = values.mean(0), box.stencil(points)
    gain = ModeMatrices(axes * (variances * math.prod(box.shape)) + 0j)
    vectors = ModeMatrices(axes.transpose(0, 1) + 0j)

    def modes_of(forces: Tensor) -> Tensor:
        return gain(torch.stack([box.analyse(stencil.spread(force)) for force in forces.T.to(box.dtype)]))

    def energy() -> Tensor:
        fixed = forces.detach()  # the covariance is symmetric, so one product gives both the value and the gradient
        field = torch.stack([stencil.sample(box.synthesize(x)) for x in vectors(modes_of(fixed))], 1)
        return ((forces - fixed / 2) * (field + noise * fixed) - forces * (values - mean)).sum()

    forces = torch.zeros_like(values, requires_grad=True)
    precondition = Vecchia(replace(prior, noise=tuple(noise.mean(0).tolist())), box.cells(points))
    ConjugateGradient([forces], precondition).minimize(energy, steps=MOST_STEPS, tolerance=TOLERANCE)
    return modes_of(forces.detach()), mean.to(box.dtype)
