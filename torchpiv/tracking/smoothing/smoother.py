"""Measured tracks to smooth ones, with velocities, accelerations and their uncertainty."""

import torch
from torch import Tensor

from torchpiv.core import Tracks
from torchpiv.errors import InputError, require_positive
from torchpiv.tracking.smoothing.borrowing import borrowed
from torchpiv.tracking.smoothing.layout import Layout
from torchpiv.tracking.smoothing.motion import VARIANCE_INFLATION, Motion
from torchpiv.tracking.smoothing.splines import Fit, Problem, fit_splines

ROUNDS = 12  # of `Motion.learned`, when it starts from `Motion.guessed`
_VAGUE = 1e-7  # of a position's weight: a prior of zero velocity and acceleration that keeps the shortest tracks finite
_PASSES = 2  # of reweighting each track and each position


def smooth_tracks(
    tracks: Tracks, dt: float = 1.0, noise: Tensor | float | None = None, jerk: Tensor | float | None = None
) -> Tracks:
    """The most probable paths through the measured positions, in order of track and frame, with gaps filled.

    By default the noise and each track's strength of smoothing are estimated, and the ends of a track take priors
    from its neighbours; gradients in the positions then treat all that as fixed. Given both `noise` and `jerk`, each
    track is smoothed alone, and the gradients in those and in the positions are exact.

    Args:
        tracks: Their positions are used; and if the noise is estimated, any intensities, to weigh them.
        dt: Seconds between two frames.
        noise: The standard deviation of a measured coordinate in world units: one value, or (3,).
        jerk: That of a component of the acceleration's rate of change, in world units a second cubed.
    """
    require_positive(dt=dt)
    if (noise is None) != (jerk is None):
        raise InputError("give both noise and jerk, or neither to have them estimated")
    layout = Layout.of(tracks)
    if (layout.sums(layout.intensities > 0) == 0).any() or (layout.intensities < 0).any():
        raise InputError("intensities must not be negative, and each track needs one above 0; leave them out otherwise")
    if noise is None or jerk is None:
        fit = smoothed(layout, Motion.guessed(layout).learned(layout, ROUNDS))
    else:
        noise, jerk = (torch.as_tensor(x, dtype=torch.float64, device=layout.frames.device) for x in (noise, jerk))
        if noise.numel() not in (1, 3) or jerk.numel() != 1 or not ((noise > 0).all() and jerk > 0):
            raise InputError("noise must be one or three numbers above 0, and jerk one")
        noise = noise.square().expand(3)
        jerks = ((jerk * dt**3) ** 2).expand(len(layout.numbers))
        trust = (_VAGUE / noise).expand(len(jerks), 2, 2, 3)
        seen = (layout.intensities > 0).double()
        fit = fit_splines(Problem(layout.bounds, layout.positions, seen, noise, jerks, 0 * trust, trust))
    return as_tracks(layout, fit, dt, tracks.intensities is not None)


def smoothed(layout: Layout, motion: Motion, frames: range | None = None) -> Fit:
    """The fit under `motion`, with each track's own smoothing. Only ends within `frames` use their neighbours."""
    if not len(layout.numbers):
        return fit_splines(motion.problem(layout))
    with torch.no_grad():
        problem = borrowed(layout, *motion.adapted(layout, _PASSES), frames)
    fit = fit_splines(problem)
    return fit._replace(variances=fit.variances * VARIANCE_INFLATION)


def as_tracks(layout: Layout, fit: Fit, dt: float, bright: bool = True, rows: Tensor | None = None) -> Tracks:
    """All or some `rows` of a `fit`, for frames `dt` seconds apart; if `bright`, with their intensities."""
    columns = fit.means, fit.variances, layout.track, layout.frames, layout.intensities
    means, variances, track, frames, intensities = (c if rows is None else c.index_select(0, rows) for c in columns)
    units = means.new_tensor([[1], [1 / dt], [1 / dt**2]])
    positions, velocities, accelerations = (means * units).unbind(1)
    std = variances.clamp_min(1e-300).sqrt() * units
    return Tracks(
        layout.numbers[track], frames, positions, velocities, accelerations, std, intensities if bright else None
    )
