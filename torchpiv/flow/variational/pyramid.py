"""The paper's coarse-to-fine scheme with warping, for any data term."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.core import Callback, Event, Particles, Volume
from torchpiv.core.events import ignore
from torchpiv.core.field import resample
from torchpiv.errors import InputError
from torchpiv.flow.variational.costs import Cost
from torchpiv.flow.variational.settings import VariationalSettings
from torchpiv.flow.variational.solvers import WarpSolver
from torchpiv.neighbors.spacing import typical_spacing

_PAPER_DENSITY = 3e-4  # particles per voxel, for which the paper chose its radii
_IDLE = 2  # levels in a row that find no motion, after which only the last one is taken
_SETTLING = 8  # times the iterations in the very last warp, so that the constraint is met


class Level(NamedTuple):
    """One level of the pyramid: its `scale`, the world length of its voxel, and its `cell` (3, 1, 1, 1)."""

    scale: float
    shape: tuple[int, ...]
    cell: Tensor


Linearize = Callable[[Tensor, float], tuple[Cost, Tensor]]
"""From the displacement (3, nx, ny, nz) in cells, and the share of the level's warps that is done, to the
convex model of the data term there and its mean value."""


def voxel_for(settings: VariationalSettings, first: Particles, second: Particles) -> float:
    """The voxel of `settings`, or the one at which the particles are as dense as the paper's."""
    if min(len(first), len(second)) < 2 or min(float(f.intensities.detach().mean()) for f in (first, second)) <= 0:
        raise InputError("this flow method needs at least 2 particles with positive intensities in each frame")
    return settings.voxel or typical_spacing(first.positions) * _PAPER_DENSITY ** (1 / 3)


def coarse_to_fine(
    data: Callable[[Level], Linearize],
    volume: Volume,
    voxel: float,
    settings: VariationalSettings,
    callback: Callback,
    dtype: torch.dtype = torch.float32,
    recorded: int = 0,
    implicit: bool = False,
) -> tuple[Tensor, Tensor | None]:
    """The displacement (nx, ny, nz, 3) over `volume`, and the hard constraint's multiplier if there is one.

    So many of the last warps are `recorded` for autograd, iteration by iteration unless their gradient is `implicit`.
    """
    volume.grid_shape(settings.grid_step * voxel)  # refuses an oversized grid before any work
    steps, total = volume.size.new_zeros(3, 2, 2, 2, dtype=dtype), settings.levels * settings.warps
    idle = 0
    for index in range(settings.levels):
        if idle >= _IDLE and index < settings.levels - 1:
            continue
        scale = voxel / settings.ratio ** (settings.levels - 1 - index)
        shape = volume.grid_shape(settings.grid_step * scale)
        cell = (volume.size / (volume.size.new_tensor(shape) - 1)).to(dtype)[:, None, None, None]
        steps, multiplier = resample(steps, shape) / cell, None
        linearize, solver, last = data(Level(scale, shape, cell)), WarpSolver(steps, settings), None
        for warp in range(settings.warps):
            done = index * settings.warps + warp + 1
            with torch.set_grad_enabled(record := done > total - recorded):
                cost, value = linearize(solver.v, warp / max(settings.warps - 1, 1))
                advance = solver.minimize if not record else solver.record_implicitly if implicit else solver.unroll
                advance(cost, settings.iterations * (_SETTLING if done == total else 1))
            if callback is not ignore:
                callback(Event("flow", done, total, {"data": float(value), "level": index}, details=solver.diagnostics))
            solver.release()
            del cost, advance
            # A level whose first step overshoots has no motion left to find.
            optional = warp == 1 and index < settings.levels - 1 and not (settings.every_warp or recorded)
            if optional and last is not None and value > last:
                idle += 1
                break
            last = value
        else:
            idle = 0
        if done == total and solver.multiplier is not None:
            multiplier = solver.multiplier.clone()
        steps = solver.v
        del linearize, solver  # the next level needs their memory
        steps = steps * cell
    return steps.movedim(0, 3), multiplier
