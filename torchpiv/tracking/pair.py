"""Two frames' reconstructions to their particles and their flow, by any methods."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.core import Callback
from torchpiv.flow import FlowEstimate, FlowMethod, FlowProblem
from torchpiv.flow.pairing.matcher import Matcher
from torchpiv.flow.solids import without_solids
from torchpiv.reconstruction import Loop, Reconstruction
from torchpiv.tracking.checkpoint import packed, unpacked
from torchpiv.tracking.protocols import Pairing, Revisable
from torchpiv.tracking.window import solve_window
from torchpiv.walls import Walls

Handover = dict[str, Tensor]
"""All that a pair passes to the one that starts at its second frame. It is small enough to store, which
lets a resumed run go on exactly as an unbroken one."""


class Solved(NamedTuple):
    """Both frames' particles, the flow, and the `handover` if the frames helped each other."""

    first: Reconstruction
    second: Reconstruction
    flow: FlowEstimate
    handover: Handover | None = None


def solve_pair(
    first: Loop,
    second: Loop,
    method: FlowMethod,
    dt: float,
    callback: Callback,
    grid_spacing: float | None = None,
    handover: Handover | None = None,
    walls: Walls | None = None,
) -> Solved:
    """Finish both reconstructions, jointly if the methods offer that, and find the flow.

    `grid_spacing` is that of the run's other fields, and `handover` comes from the pair before.
    """
    volume = first.rig.volume
    if isinstance(method, Pairing) and isinstance(first, Revisable) and isinstance(second, Revisable):
        matcher = method.matcher(grid_spacing, callback)
        if handover:
            _take_over(first, second, matcher, handover)
        a, b = solve_window(first, second, matcher)
        walls = walls and walls.facing(a.particles.positions)
        return Solved(a, b, without_solids(matcher.fit(volume, dt, walls), walls), _hand_over(second, matcher))
    a = first.finish()
    b = second.finish()
    intensities = None if a.voxels is None or b.voxels is None else (a.voxels, b.voxels)
    walls = walls and walls.facing(a.particles.positions)
    problem = FlowProblem(a.particles, b.particles, volume, dt, grid_spacing, first.voxel, intensities, walls)
    return Solved(a, b, without_solids(method.estimate(problem, callback), walls))


def _hand_over(loop: Revisable, matcher: Matcher) -> Handover:
    if matcher.prior is None or matcher.search.last is None:
        return packed((loop.snapshot(), None))
    return packed((loop.snapshot(), (*matcher.tracks, torch.from_numpy(matcher.search.last))))


def _take_over(first: Revisable, second: Revisable, matcher: Matcher, handover: Handover) -> None:
    """Restore the first frame, and expect its paired particles to repeat their last steps."""
    snapshot, pairing = unpacked(handover, first.rig.limits.device)
    first.restore(snapshot)
    if pairing is not None:
        paired, steps, prior = pairing
        tracks = first.particles[paired]
        matcher.guess = tracks.positions, steps
        matcher.search.last = prior.cpu().numpy()
        empty = second.snapshot()
        if not second.start_from(snapshot, tracks, steps, ~tracks.decoy):
            second.restore(empty)
