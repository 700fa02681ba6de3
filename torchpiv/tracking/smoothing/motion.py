"""How noisy positions are and how abruptly particles move, learned from the tracks. Times are in frames."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.tracking.smoothing.layout import Layout
from torchpiv.tracking.smoothing.splines import Fit, Problem, fit_splines

_WITNESSES = 12_000  # rows that the figures are learned from
_INTERMITTENT = 3.0  # degrees of freedom of the tracks' liveliness: in turbulence a few are far livelier than most
_OUTLYING = 6.0  # the same for the noise of single positions, some of which belong to overlapping blobs
UNSURE = (_OUTLYING + 5) / (_OUTLYING + 3)  # by how much such noise raises the variances that a Gaussian fit states
_HELD = 4.0  # measurements that the last figure counts for, so that it stays where the tracks say nothing
_FELT = 0.01  # of the noise's variance: an acceleration that shows within a few frames
_VAGUE = 100.0  # times the velocities' variance: a prior that biases nothing
_RANGE = 1e7  # the most by which variances may differ, which keeps the systems well conditioned
_DIMMEST, _BRIGHTEST = 0.1, 3.0  # typical intensities, beyond which noise no longer follows them


class Motion(NamedTuple):
    """Variances of one component, in world units, for a typical particle.

    Attributes:
        noise: Of a position along x, y and z.
        jerk: Of the jerk.
        acceleration: Of the acceleration.
        speed: The mean square of the velocity.
        intensity: What is typical.
        falloff: The power of its intensity by which a position's variance falls.
    """

    noise: tuple[float, float, float]
    jerk: float
    acceleration: float
    speed: float
    intensity: float = 1.0
    falloff: float = 1.0

    @classmethod
    def guessed(cls, layout: Layout) -> Motion:
        """A start for `learned`, which blames half of the tracks' second differences on noise."""
        seen = layout.intensities > 0
        linked = (layout.track.diff() == 0) & seen[1:] & seen[:-1]
        steps = layout.positions.detach().diff(dim=0)
        bends = steps.diff(dim=0)[linked[1:] & linked[:-1]]
        speed = float(steps[linked].square().mean().nan_to_num()) or 1.0
        bend = float(bends.square().mean()) if len(bends) else speed / _VAGUE
        return cls((bend / 12,) * 3, bend / 20, bend / 2, speed).bounded()

    def bounded(self) -> Motion:
        """With variances that are not too far apart."""
        x, y, z = (max(own, self.speed / _RANGE**2, max(self.noise) / _VAGUE**2) for own in self.noise)
        jerk, acceleration = (min(max(own, max(x, y, z) / _RANGE), min(x, y, z) * _RANGE) for own in self[1:3])
        return self._replace(noise=(x, y, z), jerk=jerk, acceleration=acceleration)

    def weights(self, intensities: Tensor) -> Tensor:
        """The `Problem.weights` (R,) of particles with these `intensities` (R,)."""
        return (intensities / self.intensity).clamp_(_DIMMEST, _BRIGHTEST).log_().mul_(self.falloff).exp_() * (
            intensities > 0
        )

    def problem(self, layout: Layout, liveliness: Tensor | None = None) -> Problem:
        """That of tracks with no neighbours, each with `liveliness` (N,) times the usual variances of its motion."""
        liveliness = layout.positions.new_ones(len(layout.numbers)) if liveliness is None else liveliness
        trust = liveliness.new_full((len(liveliness), 2, 2, 3), 1 / (_VAGUE * (self.speed + max(self.noise))))
        trust[:, 0, 1] = 1 / (self.acceleration * liveliness[:, None])
        weights, noise = self.weights(layout.intensities), trust.new_tensor(self.noise)
        return Problem(layout.bounds, layout.positions, weights, noise, self.jerk * liveliness, 0 * trust, trust)

    def adapted(self, layout: Layout, passes: int) -> tuple[Problem, Fit]:
        """The problem with each track's own liveliness and each position's own weight, and the fit they came from."""
        problem = self.problem(layout)
        usual = problem.weights
        for _ in range(passes):
            fit = fit_splines(problem)
            problem = self._reweighted(layout, problem, fit, usual)
        return problem, fit

    def _reweighted(self, layout: Layout, problem: Problem, fit: Fit, usual: Tensor) -> Problem:
        liveliness = (_INTERMITTENT + fit.strain * problem.jerks / self.jerk) / (_INTERMITTENT + fit.freedom)
        noise = problem.noise.new_tensor(self.noise)
        squares = (fit.means[:, 0] - layout.positions).square_() @ (1 / noise) * usual
        freedom = 3 - fit.variances[:, 0] @ (1 / problem.noise) * problem.weights
        trust = problem.trust.clone()
        trust[:, 0, 1] = 1 / (self.acceleration * liveliness[:, None])
        weights = usual * (_OUTLYING + freedom) / (_OUTLYING + squares)
        return problem._replace(noise=noise, jerks=self.jerk * liveliness, weights=weights, trust=trust)

    @torch.no_grad()
    def learned(self, layout: Layout, rounds: int) -> Motion:
        """After `rounds` of MacKay's updates, each of which sets a variance to its misses over their freedom."""
        usable = layout.sums(layout.intensities > 0) >= 3
        if not usable.any():
            return self
        stride = 1 + int(layout.bounds.diff()[usable].sum()) // _WITNESSES
        layout = layout.chosen(usable & ((usable.cumsum(0) - 1) % stride == 0))
        seen, starts = layout.intensities > 0, layout.bounds[:-1]
        felt = _FELT * min(self.noise)  # from much less, the updates would never rise again
        motion = self._replace(jerk=max(self.jerk, _FELT * felt), acceleration=max(self.acceleration, felt))
        motion = motion._replace(intensity=float(layout.intensities[seen].median()))
        tones = (layout.intensities / motion.intensity).clamp(_DIMMEST, _BRIGHTEST).log()
        halves = torch.stack([seen & (tones < 0), seen & (tones >= 0)]).double()
        contrast = float((halves @ tones / halves.sum(1).clamp_min(1)).diff())
        problem = motion.adapted(layout, 1)[0]
        for _ in range(rounds):
            fit = fit_splines(problem)
            scaled = problem.weights[:, None] / problem.noise
            misses = halves @ ((fit.means[:, 0] - layout.positions).square() * scaled) + _HELD
            freedom = halves @ (1 - fit.variances[:, 0] * scaled) + _HELD
            x, y, z = (problem.noise * misses.sum(0) / freedom.sum(0)).tolist()
            dim, bright = (misses.sum(1) / freedom.sum(1)).tolist()
            falloff = min(max(motion.falloff + math.log(dim / bright) / max(contrast, 0.3), 0.0), 2.0)
            trust = problem.trust[:, 0, 1]
            swerves = _ratio(fit.means[starts, 2].square() * trust, 1 - fit.variances[starts, 2] * trust)
            jerk, speed = motion.jerk * _ratio(fit.strain, fit.freedom), float(fit.means[:, 1].square().mean())
            motion = Motion((x, y, z), jerk, motion.acceleration * swerves, speed, motion.intensity, falloff).bounded()
            problem = motion._reweighted(layout, problem, fit, motion.weights(layout.intensities))
        return motion


def _ratio(misses: Tensor, freedom: Tensor) -> float:
    return (float(misses.sum()) + _HELD) / (max(float(freedom.sum()), 0.0) + _HELD)
