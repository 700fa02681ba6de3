"""The fit's stages. Tracks that are held out decide how much of each is kept, so none makes the result worse."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpiv.core import Callback, Event
from torchpiv.fluid.correction import ROWS, SURFACE_FORCE, VELOCITY, Correction, Flow, Tracers, flattened
from torchpiv.fluid.descent import descend
from torchpiv.fluid.energies import Samples
from torchpiv.fluid.forecast import forecast
from torchpiv.fluid.window import Terms, WindowEnergy

# Of the neighbours' miss in velocity and surface force, the shares that count as noise.
SNAPSHOT_SHARES, SWEEP_SHARES, DESCENT_SHARES = (0.2, 0.4), (0.3, 0.1), (0.3, 0.1)
STEPS = 24
DYNAMICS, RETREAT = 25.0, 10.0  # the equations' first weight, and its divisor where they do harm
PRIOR_WEIGHT = 0.1  # neighbouring frames show the same eddies, so each frame's prior counts only in part
_FORGETTING = 0.05  # a frame, on the way back


class Fitter:
    """Fits a window's `flow` to its `tracers`. It starts from each frame alone.

    Args:
        tracers: Which it also judges: those that their neighbours contradict get less weight.
        mask: (nx, ny, nz) where the equations hold.
        viscosity: In cells squared a frame.
        forces: As for `WindowEnergy`.
        callback: Gets an event after each frame of a pass, and each gradient.

    Attributes:
        errors: The mean lengths of the errors in velocity and surface force at the held-out tracks.
        dynamics: The weight of the equations in the last descent that gained, or 0.
    """

    def __init__(
        self, tracers: Tracers, mask: Tensor, viscosity: float, forces: Sequence[Tensor], callback: Callback
    ) -> None:
        box, frames = tracers.synthesis.box, tracers.seen.frames
        self.tracers, self._callback, self._done, self.dynamics = tracers, callback, 0, 0.0
        modes = box.waves.new_zeros(len(frames), 3, len(box.wavenumbers), dtype=box.dtype.to_complex())
        self.flow = Flow(modes, box.waves.new_zeros(len(frames), 2, 3))
        self._corrections = [self._snapshots(kind) for kind in (VELOCITY, SURFACE_FORCE)]
        velocity, pressure = (correction.variances for correction in self._corrections)
        variances = torch.stack([pressure, velocity, velocity]).clamp_min(1e-30)
        self.energy = WindowEnergy(box, variances, mask, viscosity, tracers.seen.drift, forces)
        self.errors = [_length(tracers.held_misses(self.flow, kind)) for kind in (VELOCITY, SURFACE_FORCE)]

    def _tell(self, figures: Terms | dict[str, float] | None = None) -> None:
        self._done += 1
        self._callback(Event("fluid", self._done, None, {name: float(x) for name, x in (figures or {}).items()}))

    def _snapshots(self, kind: int) -> Correction:
        tracers = self.tracers
        correction = Correction(tracers, kind, tracers.learn(self.flow, kind), SNAPSHOT_SHARES[kind])
        for index, frame in enumerate(tracers.seen.frames):
            cells = tracers.synthesis.box.cells(frame.positions)
            frame.measured[kind].judge(cells, correction.prior, tracers.misses(self.flow, index, kind))
            correction(self.flow, index)
            self._tell()
        return correction

    def _keep(self, other: Flow, *kinds: int) -> float:
        """Move the flow as far towards `other` as the held-out tracks gain by; return the first kind's share."""
        shares = []
        for kind in kinds:
            rows, trial = ROWS[kind], self.flow.clone()
            trial.modes[:, rows], trial.means[:, kind] = other.modes[:, rows], other.means[:, kind]
            old, new = (self.tracers.held_misses(flow, kind) for flow in (self.flow, trial))
            errors = {step / 10: _length(old.lerp(new, step / 10)) for step in range(11)}
            shares.append(share := min(errors, key=errors.__getitem__) if new.isfinite().all() else 0.0)
            if share:
                self.flow.modes.lerp_(trial.modes, share)
                self.flow.means.lerp_(trial.means, share)
            self.errors[kind] = errors[share] if share else _length(old)
        self._tell(dict(zip(("held-out velocity", "held-out stress"), self.errors, strict=True)))
        return shares[0]

    def sweep(self) -> None:
        """Carry the velocity through the window, back and there again, correcting it in each frame."""
        energy, flow, count = self.energy, self.flow.clone(), len(self.flow.modes)
        prior = flattened(self._corrections[VELOCITY].prior)
        correction = Correction(self.tracers, VELOCITY, prior, SWEEP_SHARES[VELOCITY])
        # Going back sharpens the errors too, so what friction has blurred is taken from the way there.
        recalled = 1 - torch.exp(-_FORGETTING - 2 * energy.viscosity * energy.box.wavenumbers**2)
        there = [(index, index + 1) for index in range(count - 1)]
        for index, to in [*there, *[step[::-1] for step in reversed(there)], *there]:
            guess = forecast(energy, flow.modes[index], flow.means[index], index, to)[1:]
            flow.modes[to, 1:] = guess if to > index else guess + recalled * (flow.modes[to, 1:] - guess)
            correction(flow, to)
            self._tell()
        self._keep(flow, VELOCITY)

    def balance(self) -> None:
        """Take the pressure from the velocity by Poisson's equation, and only the rest from the accelerations."""
        energy, flow = self.energy, self.flow.clone()
        for index, (modes, means) in enumerate(zip(*flow, strict=True)):
            modes[0] = -energy.inertia(index, energy.synthesis(modes, means, surface_force=False).velocity)[0]
        prior = self.tracers.learn(flow, SURFACE_FORCE)
        correction = Correction(self.tracers, SURFACE_FORCE, prior, SWEEP_SHARES[SURFACE_FORCE])
        for index in range(len(flow.modes)):
            correction(flow, index)
            self._tell()
        if self._keep(flow, SURFACE_FORCE) > 0.5:
            self._corrections[SURFACE_FORCE] = correction

    def descend(self, dynamics: float | None, steps: int | None) -> None:
        """Lower the `energy` with about `steps` gradients. `dynamics` weighs the residuals as they now are."""
        energy, seen, box, wall = self.energy, self.tracers.seen, self.energy.box, self.tracers.wall
        typical = seen.frames[seen.typical].velocity
        energy.samples = [frame.samples(box, DESCENT_SHARES) for frame in seen.frames]
        if len(wall):
            slip = typical.noise(DESCENT_SHARES[VELOCITY]).median().to(box.dtype)
            energy.no_slip = Samples(box.stencil(wall), slip.new_zeros(3, len(wall)), slip.expand(3, len(wall)))
        energy.prior.weight, energy.weights = PRIOR_WEIGHT, {"poisson": 1.0, "transport": 1.0}
        sizes = {name: float(term) + 1e-30 for name, term in energy.terms(*self.flow).items() if name in energy.weights}
        speed = float(typical.values.square().mean().sqrt())
        for weight in [dynamics] if dynamics else [DYNAMICS, DYNAMICS / RETREAT]:
            energy.weights = {name: weight * seen.count * len(seen.frames) / (2 * x) for name, x in sizes.items()}
            share = self._keep(
                Flow(*descend(energy, *self.flow, speed, steps or STEPS, self._tell)), VELOCITY, SURFACE_FORCE
            )
            self.dynamics = weight if share else self.dynamics
            if share > 0.5:
                break

    def admit(self) -> None:
        """Add what the held-out tracks tell. After that nothing can be judged."""
        for index in range(len(self.flow.modes)):
            for correction in self._corrections:
                correction(self.flow, index, admit=True)
            self._tell()


def _length(misses: Tensor) -> float:
    return float(misses.norm(dim=1).mean()) if len(misses) else math.nan
