"""Detections to the tracks and particles that are written."""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from torchpiv.core import Particles, Tracks, Volume
from torchpiv.tracking.sequence.detections import CERTAIN, Detections, gathered
from torchpiv.tracking.smoothing.layout import Layout
from torchpiv.tracking.smoothing.motion import Motion
from torchpiv.tracking.smoothing.smoother import ROUNDS, as_tracks, smoothed

_SWAY = 2  # frames over which a track's end matters
_FAINT = 10  # 1 in so many of the tracked is as faint as the particles that are not believed without a track
_USUAL = 2.0  # times the root mean square: a step that few exceed
_MOSTLY = 0.5  # the share of particles that must be tracked for the lack of a track to count against the rest


def finished(
    window: Mapping[int, Detections], frames: range, motion: Motion | None, volume: Volume, dt: float
) -> Iterator[tuple[int, Tracks, Particles]]:
    """The smoothed tracks within `volume` of each of `frames` that the `window` holds, and all its particles.

    A track is a ghost unless the images vouch for half of its detections, and for two. `motion` is a first
    guess, and `dt` is in seconds.
    """
    whole = Layout.of(gathered(window))

    def spread(column: str) -> Tensor:
        values = torch.cat([getattr(detections, column) for detections in window.values()]).double()
        return torch.zeros_like(whole.intensities).scatter_(0, whole.rows, values)

    counts = whole.sums(whole.intensities > 0)
    sizes = spread("sizes")
    vouched = spread("vouched")
    layout = whole.chosen(whole.sums(vouched > 0) >= (counts / 2).clamp_min(2))
    singles = whole.bounds[:-1][(counts == 1) & (vouched[whole.bounds[:-1]] > 0)]
    motion = (motion or Motion.guessed(layout)).learned(layout, ROUNDS)
    fit = smoothed(layout, motion, range(frames.start - _SWAY, frames.stop + _SWAY))
    usual = torch.stack([whole.sums(whole.intensities), whole.sums(sizes)], 1) / counts[:, None]
    for frame in (frame for frame in frames if frame in window):
        rows = (layout.frames == frame).nonzero()[:, 0]
        alone = singles[whole.frames[singles] == frame]
        rows = rows[volume.contains(fit.means[:, 0].index_select(0, rows))]
        alone = alone[volume.contains(whole.positions[alone])]
        tracks = as_tracks(layout, fit, dt, True, rows)
        every = torch.cat([layout.rows[rows], alone])
        appearance = torch.stack([whole.intensities[every], sizes[every]], 1)
        # A hidden particle gets its track's mean intensity and size.
        appearance = appearance.where(appearance > 0, usual[whole.track[every]])
        particles = Particles(torch.cat([tracks.positions, whole.positions[alone]]), *appearance.float().unbind(1))
        if len(rows) > _MOSTLY * len(particles):
            believed = appearance[:, 0] >= appearance[: len(rows), 0].kthvalue(1 + len(rows) // _FAINT).values
            believed &= vouched[every] == CERTAIN
            assert tracks.velocities is not None
            # One that is about to leave, or has just come in, may have no other frame to be seen in.
            step = _USUAL * dt * tracks.velocities.square().mean(0).sqrt()
            believed |= ~(volume.contains(particles.positions - step) & volume.contains(particles.positions + step))
            believed[: len(rows)] = True
            particles = particles[believed]
        yield frame, tracks, particles
