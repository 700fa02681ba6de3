"""Moving a guess of one frame's flow towards its tracers."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.flow.field.prior import Prior
from torchpiv.fluid.energies import Synthesis
from torchpiv.fluid.observations import Observations, learn_prior
from torchpiv.fluid.snapshot import TOLERANCE, snapshot
from torchpiv.fluid.spectra import TAIL, TAIL_WITH_WALLS, layered, mode_variances

VELOCITY = 0
SURFACE_FORCE = 1  # per unit mass: -grad p + nu lap u
ROWS = slice(1, 3), slice(0, 1)  # of the modes, that each of the two corrects
_ADMITTED = 0.3  # the tolerance for what a few more tracers tell
_SECOND_LAYER = 3.0  # the most variance in a forecast's error, against the first; each further one has half


class Flow(NamedTuple):
    """A `WindowEnergy`'s `modes` (T, 3, M) and `means` (T, 2, 3)."""

    modes: Tensor
    means: Tensor

    def clone(self) -> "Flow":
        """A copy."""
        return Flow(self.modes.clone(), self.means.clone())


@dataclass(frozen=True)
class Tracers:
    """What was `seen`, and the world points `wall` (W, 3) where the fluid rests."""

    seen: Observations
    synthesis: Synthesis
    wall: Tensor

    def modelled(self, flow: Flow, index: int, kind: int, points: Tensor) -> Tensor:
        """One frame's `VELOCITY` or `SURFACE_FORCE` (N, 3) at world `points` (N, 3)."""
        box, modes = self.synthesis.box, flow.modes[index]
        components = self.synthesis.surface_force(modes) if kind else self.synthesis.velocity(modes[1:])
        stencil = box.stencil(points)
        return torch.stack([stencil.sample(box.synthesize(x)) for x in components], 1) + flow.means[index, kind]

    def misses(self, flow: Flow, index: int, kind: int) -> Tensor:
        """What all of a frame's tracers measured, less the `flow`'s; (N, 3)."""
        frame = self.seen.frames[index]
        return frame.measured[kind].values - self.modelled(flow, index, kind, frame.positions)

    def held_misses(self, flow: Flow, kind: int) -> Tensor:
        """The `misses` (H, 3) of the tracers that are held out, in all frames."""
        return torch.cat([self.misses(flow, index, kind)[frame.held] for index, frame in enumerate(self.seen.frames)])

    def pressure_slope(self, flow: Flow) -> float:
        """The mean length of the pressure's gradient at a typical frame's tracers."""
        index = self.seen.typical
        alone = Flow(flow.modes[index][None].clone(), flow.means[index][None])
        alone.modes[:, ROWS[VELOCITY]] = 0
        slopes = self.modelled(alone, 0, SURFACE_FORCE, self.seen.frames[index].positions)
        return float(slopes.norm(dim=1).mean()) + 1e-30

    def learn(self, flow: Flow, kind: int) -> Prior:
        """The prior, in cells, of what the `flow` misses in a typical frame."""
        index = self.seen.typical
        points = self.synthesis.box.cells(self.seen.frames[index].positions)
        return learn_prior(points, self.misses(flow, index, kind), potential=kind == SURFACE_FORCE)


class Correction:
    """Adds to a frame the most probable error under a `prior`; `share` is that of `Measured.noise`."""

    def __init__(self, tracers: Tracers, kind: int, prior: Prior, share: float) -> None:
        self.tracers, self.kind, self.prior, self.share = tracers, kind, prior, share
        tail = TAIL_WITH_WALLS if len(tracers.wall) else TAIL
        self.variances = mode_variances(prior, tracers.synthesis.box, tail)
        self._layers = layered(self.variances, tracers.synthesis.box, prior)

    def __call__(self, flow: Flow, index: int, admit: bool = False) -> None:
        """Correct frame `index` in place, without the held-out tracers. To `admit` is to add what they alone tell."""
        box, frame, kind = self.tracers.synthesis.box, self.tracers.seen.frames[index], self.kind
        rows, measured = ~frame.held | admit, frame.measured[kind]
        points, values, noise = frame.positions[rows], measured.values[rows], measured.noise(self.share)[rows]
        if not len(points):
            return
        if kind == VELOCITY:
            wall = self.tracers.wall
            slip = noise.median(0).values.expand_as(wall)
            points, values, noise = torch.cat([points, wall]), torch.cat([values, 0 * wall]), torch.cat([noise, slip])
        values = values - self.tracers.modelled(flow, index, kind, points)
        if admit:
            values *= torch.nn.functional.pad(frame.held, (0, len(points) - len(rows)))[:, None]
        axes = box.axes[ROWS[kind]] * (-1 if kind == SURFACE_FORCE else 1)
        modes, mean = snapshot(
            box, self._layers, self.variances, axes, points, values, noise, _ADMITTED if admit else TOLERANCE
        )
        flow.modes[index, ROWS[kind]] += modes
        flow.means[index, kind] += mean.to(box.dtype)


def flattened(prior: Prior) -> Prior:
    """The prior of a forecast's error: the tracers have told the large eddies, so those err no more than the small."""
    first, *others = prior.variances
    return replace(prior, variances=(first, *(min(own, _SECOND_LAYER * first / 2**j) for j, own in enumerate(others))))
