"""From the frames or times that files give to evenly spaced frames and the time between them."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpiv.errors import InputError, doubt
from torchpiv.io.images.film import MAX_PAGES
from torchpiv.io.images.names import step_of
from torchpiv.io.tracks.pieces import Contents, Instants

_SAME = 1e-6  # of the film's duration, within which two times are one instant
_JITTER = 0.02  # of a step, by which a time may miss its instant
_LEAST_FILLED = 0.01  # the share of its frames that a film with only times must hold
_COARSEST = 1 / 3  # of a step, to which times may have been rounded


class Clock(NamedTuple):
    """The value in the files that is frame 0, the `step` from there to frame 1, and `dt` in seconds if it is known."""

    origin: float
    step: float
    dt: float | None

    def frames(self, instants: Instants) -> np.ndarray:
        """The frame (R,) of each instant."""
        return np.rint((instants.main - self.origin) / self.step).astype(np.int64)


def condensed(instants: Instants) -> Instants:
    """Each frame with its earliest time and again with its latest; or each value once, if there is only one kind."""
    frames, times = instants
    if frames is None or times is None or not len(frames):
        return Instants(*(None if own is None else np.unique(own) for own in instants))
    order = np.lexsort((times, frames))
    ends = np.diff(frames[order], prepend=-np.inf, append=np.inf) != 0
    kept = order[ends[:-1] | ends[1:]]
    return Instants(frames[kept], times[kept])


def _rounding(times: np.ndarray, step: float) -> float:
    """The power of ten to which `times` seem rounded, if that is fine enough to tell their frames apart."""
    coarsest = 10 ** np.floor(np.log10(_COARSEST * step * (1 + _JITTER)))
    return next(
        (unit for unit in (coarsest, coarsest / 10) if np.allclose(times / unit, np.rint(times / unit), 0, 1e-3)), 0
    )


def _line(path: Path, counts: np.ndarray, times: np.ndarray) -> tuple[float, float]:
    """The time of count 0 and the time between two counts, which must be even."""
    centred, since = counts - counts.mean(), times - times[0]
    step = float(centred @ since / (centred @ centred))
    misses = np.abs(since - since.mean() - step * centred)
    if not step > 0 or misses.max() > max(_JITTER * step, _rounding(times, step)):
        steps = np.diff(times) / np.maximum(np.diff(counts), 1)
        usual = np.median(steps[np.diff(counts) > 0])
        odd = np.abs(np.diff(times) - usual * np.diff(counts)).argmax()
        raise InputError(
            f"{path}: its times are not evenly spaced: {times[odd + 1]:.9g} follows {times[odd]:.9g}, where the usual "
            f"step is {usual:.6g}; give a part that is, or number the frames and leave out the times"
        )
    if misses.max() > _JITTER * step:
        doubt(f"{path}: its times have few digits; the step between frames is taken as {step:.6g}, so check it")
    return float(times[0] + since.mean() - step * counts.mean()), float(f"{step:.10g}")


def _counted(path: Path, frames: np.ndarray) -> tuple[float, float]:
    """The origin and step of ascending frame numbers. They keep their values unless they all skip."""
    if (frames % 1).any():
        raise InputError(
            f"{path}: has a frame {frames[frames % 1 != 0][0]:g}; if these are seconds, name them `time`, and else "
            "write them whole, with no mark between the thousands"
        )
    step = max(int(np.gcd.reduce(np.diff(frames).astype(np.int64))), 1)
    return (float(frames[0]) if step > 1 else 0.0), step


def clock_of(path: Path, contents: Contents, parts: Sequence[Instants]) -> Clock:
    """The clock of a film whose pieces have the instants `parts`, not all of them empty."""
    if len({(own.frames is None, own.times is None) for own in parts}) > 1:
        raise InputError(f"{path}: only some of its files or zones give frames or times; write them all alike")
    joined = (None if kind[0] is None else np.concatenate(kind) for kind in zip(*parts, strict=True))
    frames, times = instants = condensed(Instants(*joined))
    if frames is None and contents.seconds is None and not (instants.main % 1).any():
        frames, times = times, None  # whole times with no unit count something, which need not be seconds
    values, seconds, dt = instants.main, contents.seconds or 1.0, contents.dt
    duration = values[-1] - values[0]
    if frames is None:
        values = values[np.diff(values, prepend=-np.inf) > _SAME * duration]
    if not duration:
        raise InputError(f"{path}: holds only one frame; tracks need several")
    if frames is None:
        counts = np.rint(np.diff(values, prepend=values[0]) / step_of(values.tolist())).cumsum()
        if len(counts) < _LEAST_FILLED * counts[-1]:
            raise InputError(
                f"{path}: its times are not evenly spaced: some are {np.diff(values).min():.3g} apart and others "
                f"{np.diff(values).max():.3g}; if the rows of one frame differ in time, add a column `frame`"
            )
        origin, step = _line(path, counts, values)
        return Clock(origin, step, dt or step * seconds)
    origin, step = _counted(path, frames)
    if duration / step > MAX_PAGES:
        raise InputError(f"{path}: its frames run from {values[0]:.0f} to {values[-1]:.0f}; look for a wrong one")
    if times is not None and (contents.seconds or (times % 1).any()):
        return Clock(origin, step, _line(path, (frames - origin) / step, times)[1] * seconds)
    if step > 1:
        doubt(f"{path}: its frames are numbered {step} apart; the time step is taken as that between two that it holds")
    return Clock(origin, step, dt)
