"""The velocity one frame later or earlier, by the Navier-Stokes equations on the periodic box."""

import math

import torch
from torch import Tensor

from torchpiv.fluid.box import CUTOFF
from torchpiv.fluid.window import WindowEnergy

_STABLE = 2.8  # radians a step, for Runge-Kutta's fourth order
_MOST_STEPS = 12
_SHARPEST = 0.5  # the most, as an exponent, by which going back a frame undoes friction


def forecast(energy: WindowEnergy, modes: Tensor, means: Tensor, index: int, to: int) -> Tensor:
    """The `modes` (3, M) of frame `index`, with its `means` (2, 3), carried to the neighbouring frame `to`.

    What enters through the faces is a guess. A flow that is too fast to follow only drifts.
    """
    box, synthesis = energy.box, energy.synthesis
    force = (energy.forces[index][1:] + energy.forces[to][1:]) / 2 if energy.forces else 0
    carried = box.shift((energy.drift + means[0]) * (to - index))

    def grids(state: Tensor) -> list[Tensor]:
        return [box.synthesize(component) for component in synthesis.velocity(state)]

    def rate(velocity: list[Tensor]) -> Tensor:
        return force - energy.advection(velocity)[1:]

    state = modes[1:]
    velocity = grids(state)
    fastest = float(torch.stack(velocity).square().sum(0).max().sqrt())
    if not fastest * CUTOFF <= _STABLE * _MOST_STEPS:
        return modes * carried
    steps = max(math.ceil(fastest * CUTOFF / _STABLE), 1)
    h, friction = (to - index) / steps, energy.viscosity * box.wavenumbers**2
    half = torch.exp(-h / 2 * (friction if h > 0 else friction / (1 + (friction / (2 * _SHARPEST)) ** 2)))
    for step in range(steps):
        a = half * rate(grids(state) if step else velocity)
        state = half * state
        b = rate(grids(state + h / 2 * a))
        c = rate(grids(state + h / 2 * b))
        state = half * (state + h / 6 * (a + 2 * (b + c))) + h / 6 * rate(grids(half * (state + h * c)))
    return torch.cat([modes[:1], state]) * carried
