"""Where there is fluid, as far as the tracers and the walls tell, and the force on it."""

import math

import torch
from torch import Tensor

from torchpiv.fluid.box import FourierBox
from torchpiv.walls import Walls

_BLUR = 0.7  # spacings over which a tracer counts
SUPPORTED = 0.05  # of the usual density; a lone tracer gives that much 1.1 spacings away
REACH = -1.0, 2.0  # cells beyond the volume between which the equations fade out
_INTO_WALL = 1.5, 0.0  # the same, as distances from a wall
_PASSES = 3  # of correcting the force's grid towards the tracers


def _fade(x: Tensor, whole: float, none: float) -> Tensor:
    return torch.sin(math.pi / 2 * ((x - none) / (whole - none)).clamp(0, 1)) ** 2


def seeding(box: FourierBox, positions: Tensor, spacing: float) -> Tensor:
    """The density (nx, ny, nz) of tracers at `positions` (N, 3); 1 where they are `spacing` world units apart."""
    counts = box.stencil(positions).spread(positions.new_ones(len(positions), dtype=box.dtype))
    apart = spacing / box.cell
    return box.blurred(counts, max(_BLUR * apart, 1.5)) * apart**3


def fluid_mask(box: FourierBox, density: Tensor, walls: Walls | None) -> Tensor:
    """How far (nx, ny, nz) the equations of motion are trusted, from 0 to 1. Without tracers there may be a body."""
    lines = box.lines()
    mask = _fade(density, SUPPORTED, SUPPORTED / 5)
    for axis, line in enumerate(lines):
        beyond = ((line - box.volume.centre[axis]).abs() - box.volume.size[axis] / 2) / box.cell
        mask = mask * _fade(beyond, *REACH).to(mask.dtype).view([-1 if a == axis else 1 for a in range(3)])
    if walls is not None:
        nodes = torch.stack(torch.meshgrid(*lines, indexing="ij"), -1)
        mask = mask * _fade(walls.distance(nodes) / box.cell, *_INTO_WALL).to(mask.dtype)
    return mask


def force_grids(box: FourierBox, positions: Tensor, force: Tensor, spacing: float) -> list[Tensor]:
    """Three smooth grids that follow the `force` (N, 3) at `positions` (N, 3), by successive corrections."""
    stencil, width = box.stencil(positions), max(_BLUR * spacing / box.cell, 1.5)
    weight = box.blurred(stencil.spread(torch.ones_like(force[:, 0], dtype=box.dtype)), width)
    weight = weight.clamp_min(0) + 1e-3 * weight.mean() + 1e-30
    grids = []
    for values in force.T.to(box.dtype):
        grid = torch.zeros_like(weight) + values.mean().nan_to_num()
        for _ in range(_PASSES if values.any() else 0):
            grid += box.blurred(stencil.spread(values - stencil.sample(grid)), width) / weight
        grids.append(grid)
    return grids
