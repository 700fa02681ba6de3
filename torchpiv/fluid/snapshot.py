"""The most probable field of one frame, given vectors at its tracers."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchpiv.flow.field.preconditioner import Vecchia
from torchpiv.flow.field.prior import Prior
from torchpiv.fluid.box import FourierBox
from torchpiv.fluid.linear import ModeMatrices
from torchpiv.optim import ConjugateGradient

TOLERANCE, MOST_STEPS = 0.07, 25
SMOOTH_STEPS = 8
_NOISIEST = 300.0  # times the median variance; such samples say little, and would slow the solver


def snapshot(
    box: FourierBox,
    prior: Prior,
    variances: Tensor,
    axes: Tensor,
    points: Tensor,
    values: Tensor,
    noise: Tensor,
    tolerance: float = TOLERANCE,
) -> tuple[Tensor, Tensor]:
    """The modes (A, M) and the mean (3,) of a vector field with `values` (N, 3) at world `points` (N, 3).

    It is solved for one force at each point, where a preconditioner exists that the open faces do not spoil. That
    leaves the largest scales for last, so what remains of them is fitted directly.

    Args:
        box: Whose modes they are.
        prior: In cells; it only preconditions.
        variances: (M,) of the modes.
        axes: (A, 3, M) along which the modes may point.
        points: See above.
        values: See above.
        noise: (N, 3) the variances of the values.
        tolerance: Of the residual: in standard deviations, and as a share of the first.
    """
    useful = noise.mean(1) <= _NOISIEST * noise.mean(1).median()
    points, values, noise = points[useful], values[useful], noise[useful]
    mean, stencil = values.mean(0), box.stencil(points)
    gain = ModeMatrices(axes * (variances * math.prod(box.shape)) + 0j)
    vectors = ModeMatrices(axes.transpose(0, 1) + 0j)

    def modes_of(forces: Tensor) -> Tensor:
        return gain(torch.stack([box.analyse(stencil.spread(force)) for force in forces.T.to(box.dtype)]))

    def read(modes: Tensor) -> Tensor:
        return torch.stack([stencil.sample(box.synthesize(x)) for x in vectors(modes)], 1)

    def energy() -> Tensor:
        fixed = forces.detach()  # the covariance is symmetric, so one product gives both the value and the gradient
        return ((forces - fixed / 2) * (read(modes_of(fixed)) + noise * fixed) - forces * (values - mean)).sum()

    forces = torch.zeros_like(values, requires_grad=True)
    precondition = Vecchia(replace(prior, noise=tuple(noise.mean(0).tolist())), box.cells(points))
    first = float(((values - mean) * precondition(values - mean)).mean().clamp(0, 1).sqrt())
    ConjugateGradient([forces], precondition).minimize(energy, steps=MOST_STEPS, tolerance=tolerance * first)
    modes = modes_of(forces.detach())
    rest = (values - mean - noise * forces.detach() - read(modes)).to(box.dtype)
    size = rest.square().sum().sqrt().clamp_min(1e-30)
    spacing = float(box.volume.size.prod() / len(points)) ** (1 / 3) / box.cell
    smooth = 1 / (1 + (box.wavenumbers * spacing) ** 2) / math.sqrt(len(points))
    step, shift = modes.real.new_zeros(*modes.shape, 2).requires_grad_(), rest.new_zeros(3).requires_grad_()

    def misfit() -> Tensor:
        return (read(torch.view_as_complex(step) * smooth) + shift * smooth.max() - rest / size).square().sum()

    ConjugateGradient([step, shift]).minimize(misfit, steps=SMOOTH_STEPS, tolerance=0)
    return modes + torch.view_as_complex(step.detach()) * (smooth * size), mean + shift.detach() * smooth.max() * size
