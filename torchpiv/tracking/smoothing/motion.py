"""The variances of position noise, jerk and acceleration, estimated from the tracks. Times are in frames."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.tracking.smoothing.layout import Layout
from torchpiv.tracking.smoothing.splines import Fit, Problem, fit_splines

_SAMPLE_ROWS = 12_000  # from which the variances are estimated
_JERK_DOF = 3.0  # of the Student t distribution of the jerk over tracks, which is intermittent in turbulence
_NOISE_DOF = 6.0  # the same for position noise, which has outliers where particle images overlap
# The Fisher information of a Student t in 3 dimensions is (dof + 3) / (dof + 5) of a Gaussian's.
VARIANCE_INFLATION = (_NOISE_DOF + 5) / (_NOISE_DOF + 3)
_PRIOR_COUNT = 4.0  # measurements that the last estimate counts for, so that it stays where the tracks say nothing
_DETECTABLE = 0.01  # of the noise's variance: an acceleration that shows within a few frames
_VAGUE = 100.0  # times the velocities' variance: a prior that biases nothing
_RANGE = 1e7  # the largest ratio of two variances, which keeps the systems well conditioned
_INTENSITY_RANGE = (0.1, 3.0)  # in typical intensities: beyond it, the noise no longer depends on the intensity


class Motion(NamedTuple):
    """Variances of one component, in world units, for a typical particle.

    Attributes:
        noise: Of a position along x, y and z.
        jerk: Of the jerk.
        acceleration: Of the acceleration.
        speed: The mean square of the velocity.
        intensity: The median intensity.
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
        """A start for `learned`, in which noise adds `6 noise`, half of the second differences' variance."""
        seen = layout.intensities > 0
        linked = (layout.track.diff() == 0) & seen[1:] & seen[:-1]
        steps = layout.positions.detach().diff(dim=0)
        second_differences = steps.diff(dim=0)[linked[1:] & linked[:-1]]
        speed = float(steps[linked].square().mean().nan_to_num()) or 1.0
        variance = float(second_differences.square().mean()) if len(second_differences) else speed / _VAGUE
        return cls((variance / 12,) * 3, variance / 20, variance / 2, speed).bounded()

    def bounded(self) -> Motion:
        """With variances that are not too far apart."""
        x, y, z = (max(own, self.speed / _RANGE**2, max(self.noise) / _VAGUE**2) for own in self.noise)
        jerk, acceleration = (min(max(own, max(x, y, z) / _RANGE), min(x, y, z) * _RANGE) for own in self[1:3])
        return self._replace(noise=(x, y, z), jerk=jerk, acceleration=acceleration)

    def weights(self, intensities: Tensor) -> Tensor:
        """The `Problem.weights` (R,) of particles with these `intensities` (R,)."""
        relative = (intensities / self.intensity).clamp_(*_INTENSITY_RANGE)
        return relative.log_().mul_(self.falloff).exp_() * (intensities > 0)

    def problem(self, layout: Layout, scale: Tensor | None = None) -> Problem:
        """The problem without neighbours. Each track's jerk and acceleration have `scale` (N,) times the variance."""
        scale = layout.positions.new_ones(len(layout.numbers)) if scale is None else scale
        trust = scale.new_full((len(scale), 2, 2, 3), 1 / (_VAGUE * (self.speed + max(self.noise))))
        trust[:, 0, 1] = 1 / (self.acceleration * scale[:, None])
        weights = self.weights(layout.intensities)
        noise = trust.new_tensor(self.noise)
        return Problem(layout.bounds, layout.positions, weights, noise, self.jerk * scale, 0 * trust, trust)

    def adapted(self, layout: Layout, passes: int) -> tuple[Problem, Fit]:
        """The problem with a jerk variance for each track and a weight for each position, and the fit behind them."""
        problem = self.problem(layout)
        base_weights = problem.weights
        for _ in range(passes):
            fit = fit_splines(problem)
            problem = self._reweighted(layout, problem, fit, base_weights)
        return problem, fit

    def _reweighted(self, layout: Layout, problem: Problem, fit: Fit, base_weights: Tensor) -> Problem:
        """One step of iteratively reweighted least squares for the Student t priors of jerk and noise."""
        scale = (_JERK_DOF + fit.jerk_squares * problem.jerks / self.jerk) / (_JERK_DOF + fit.freedom)
        noise = problem.noise.new_tensor(self.noise)
        squares = (fit.means[:, 0] - layout.positions).square_() @ (1 / noise) * base_weights
        freedom = 3 - fit.variances[:, 0] @ (1 / problem.noise) * problem.weights
        trust = problem.trust.clone()
        trust[:, 0, 1] = 1 / (self.acceleration * scale[:, None])
        weights = base_weights * (_NOISE_DOF + freedom) / (_NOISE_DOF + squares)
        return problem._replace(noise=noise, jerks=self.jerk * scale, weights=weights, trust=trust)

    @torch.no_grad()
    def learned(self, layout: Layout, rounds: int) -> Motion:
        """After `rounds` of evidence updates (MacKay 1992): variance = sum of squares / degrees of freedom."""
        usable = layout.sums(layout.intensities > 0) >= 3
        if not usable.any():
            return self
        stride = 1 + int(layout.bounds.diff()[usable].sum()) // _SAMPLE_ROWS
        layout = layout.chosen(usable & ((usable.cumsum(0) - 1) % stride == 0))
        seen = layout.intensities > 0
        starts = layout.bounds[:-1]
        detectable = _DETECTABLE * min(self.noise)  # from much less, the updates would never rise again
        motion = self._replace(
            jerk=max(self.jerk, _DETECTABLE * detectable),
            acceleration=max(self.acceleration, detectable),
            intensity=float(layout.intensities[seen].median()),
        )
        log_intensities = (layout.intensities / motion.intensity).clamp(*_INTENSITY_RANGE).log()
        # The falloff follows from the noise of the dimmer and of the brighter half of the positions.
        halves = torch.stack([seen & (log_intensities < 0), seen & (log_intensities >= 0)]).double()
        contrast = float((halves @ log_intensities / halves.sum(1).clamp_min(1)).diff())
        problem = motion.adapted(layout, 1)[0]
        for _ in range(rounds):
            fit = fit_splines(problem)
            scaled = problem.weights[:, None] / problem.noise
            squares = halves @ ((fit.means[:, 0] - layout.positions).square() * scaled) + _PRIOR_COUNT
            freedom = halves @ (1 - fit.variances[:, 0] * scaled) + _PRIOR_COUNT
            x, y, z = (problem.noise * squares.sum(0) / freedom.sum(0)).tolist()
            dim, bright = (squares.sum(1) / freedom.sum(1)).tolist()
            falloff = min(max(motion.falloff + math.log(dim / bright) / max(contrast, 0.3), 0.0), 2.0)
            trust = problem.trust[:, 0, 1]
            factor = _ratio(fit.means[starts, 2].square() * trust, 1 - fit.variances[starts, 2] * trust)
            motion = motion._replace(
                noise=(x, y, z),
                jerk=motion.jerk * _ratio(fit.jerk_squares, fit.freedom),
                acceleration=motion.acceleration * factor,
                speed=float(fit.means[:, 1].square().mean()),
                falloff=falloff,
            ).bounded()
            problem = motion._reweighted(layout, problem, fit, motion.weights(layout.intensities))
        return motion


def _ratio(squares: Tensor, freedom: Tensor) -> float:
    """The factor by which a variance changes, from `squares` in units of it and their degrees of `freedom`."""
    return (float(squares.sum()) + _PRIOR_COUNT) / (max(float(freedom.sum()), 0.0) + _PRIOR_COUNT)
