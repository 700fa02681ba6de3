"""An assimilation's task: a window of frames, from its tracks to its fluid fields and loads."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchpiv.core import Callback, Event, FluidField, Loads, Tracks, Volume
from torchpiv.core.checks import Device
from torchpiv.errors import doubt
from torchpiv.fluid import Assimilation, FluidSettings, assimilate_tracks
from torchpiv.io.results.fluid_files import Scales, write_fluid, write_loads
from torchpiv.pipeline.campaign.tasks import Outcome, Task
from torchpiv.pipeline.campaign.track_sources import TrackSource
from torchpiv.pipeline.following import SHORTEST
from torchpiv.pipeline.recording import usable_device
from torchpiv.tracking.sequence.detections import common
from torchpiv.walls import Walls

_CUT = 0.02  # the share of tracks that may go on across a cut, by chance
_UNTRACKED = f"no track runs through {SHORTEST} frames here, so there is no fluid field"


@dataclass(frozen=True, eq=False)
class FluidProblem:
    """What all windows share. The `settings` are resolved, and the `walls` face the tracks."""

    source: TrackSource
    viscosity: float
    density: float | None
    volume: Volume
    walls: Walls | None
    settings: FluidSettings
    device: Device = "cpu"

    def on(self, device: Device) -> "FluidProblem":
        """The same, to be solved on `device`."""
        return replace(self, device=usable_device(device))


def scenes(tracks: Tracks) -> list[range]:
    """The runs of at least `SHORTEST` frames through which tracks go on. Nothing links two runs."""
    frames: list[int] = tracks.frames.unique().tolist()
    numbers = [tracks.numbers[tracks.frames == frame] for frame in frames]

    def cut(k: int) -> bool:
        going_on = len(common(numbers[k - 1], numbers[k])[0])
        return frames[k] > frames[k - 1] + 1 or going_on <= _CUT * min(len(numbers[k - 1]), len(numbers[k]))

    runs = pairwise([0, *filter(cut, range(1, len(frames))), len(frames)])
    return [range(frames[a], frames[b - 1] + 1) for a, b in runs if b - a >= SHORTEST]


def rows_in(tracks: Tracks, frames: range) -> Tensor:
    """Which rows (R,) lie in these successive `frames`."""
    return (tracks.frames >= frames.start) & (tracks.frames < frames.stop)


def around(frames: Sequence[int], margin: int, within: range) -> range:
    """`frames` and `margin` more on each side, as far as they are `within`; but no fewer than `SHORTEST`."""
    start, stop = max(within.index(frames[0]) - margin, 0), within.index(frames[-1]) + margin + 1
    return within[max(min(start, len(within) - SHORTEST), 0) : max(stop, start + SHORTEST)]


@dataclass(frozen=True)
class FluidTask(Task):
    """The `frames` of one window of a `segment`, which are fitted together with a margin of others."""

    segment: range

    def work(self, shared: FluidProblem, outcome: Outcome, callback: Callback) -> None:
        """See `Task`."""
        source, device, margin = shared.source, shared.device, shared.settings.margin or 0
        step, offset = self.segment.step, self.segment.start % self.segment.step
        # A frame beside a cut may need more than its margin on the other side.
        tracks, force = source.read(around(self.frames, max(margin, SHORTEST - 1), self.segment), shared.volume)
        callback(Event("reading", 1, 1))
        for scene in scenes(tracks):
            if not (instants := [frame // step for frame in self.frames if frame // step in scene]):
                continue
            rows = rows_in(tracks, fitted := around(instants, margin, scene))
            found = assimilate_tracks(
                tracks[rows].to(device),
                source.dt,
                shared.viscosity,
                shared.volume.to(device),
                force=None if force is None else force[rows].to(device),
                walls=shared.walls and shared.walls.to(device),
                settings=shared.settings,
                callback=callback,
            )
            window = [fitted[0] * step + offset, fitted[-1] * step + offset]
            origin = {"window": window, "digest": source.mark(*window)}
            for instant in instants:
                frame, count = instant * step + offset, int((tracks.frames == instant).count_nonzero())
                entry = self._write(frame, found, shared, outcome, callback)
                outcome.fluid[f"{frame:04d}"] = {"tracks": count} | entry | origin
        outcome.notes = {frame: [_UNTRACKED] for frame in self.frames if f"{frame:04d}" not in outcome.fluid}

    def _write(
        self, frame: int, found: Assimilation, shared: FluidProblem, outcome: Outcome, callback: Callback
    ) -> dict[str, Any]:
        """Write one frame's files, and return what the summary says of them."""
        instant, dt = frame // self.segment.step, shared.source.dt
        field, scales = found.field(instant), Scales.of(shared.volume.unit or "units", shared.density)
        figures = _figures(field, scales) | found.figures
        callback(Event("result", 1, 1, figures, {"pressure": field.pressure}, field.flow(dt)))
        write_fluid(
            self.staging / f"fluid_{frame:04d}.nc",
            field,
            dt,
            shared.density,
            {"viscosity": shared.viscosity, "fluid": asdict(shared.settings)},
        )
        if self.pictures and (frame == self.frames[len(self.frames) // 2] or not outcome.report.sections):
            outcome.report.show_fluid(frame, field, scales)
        entry: dict[str, Any] = {name: value if math.isfinite(value) else None for name, value in figures.items()}
        if shared.walls:
            parts = found.loads(instant)
            write_loads(self.staging / f"loads_{frame:04d}.csv", parts, scales)
            entry["forces"] = [_force(name, own, scales) for name, own in zip(shared.walls.names, parts, strict=True)]
        callback(Event("writing", 1, 1))
        return entry


def _figures(field: FluidField, scales: Scales) -> dict[str, float]:
    """Of the supported part."""
    support = field.support
    speed, acceleration = (own[support].norm(dim=1).mean() for own in (field.velocity, field.acceleration))
    return {
        "mean_speed": float(speed),
        "mean_acceleration": float(acceleration),
        "pressure_std": scales.stress * float(field.pressure[support].square().mean().sqrt()),
        "supported_share": int(support.count_nonzero()) / support.numel(),
    }


def _force(name: str, loads: Loads, scales: Scales) -> dict[str, Any]:
    area, viscous = float(loads.areas.sum()), torch.einsum("s,sc->c", loads.areas, loads.shear)
    if not area:
        doubt(f"the wall {name} is not wetted within the volume, so it has no loads")
    return {
        "wall": name,
        "force": (scales.force * loads.force).tolist(),
        "viscous_force": (scales.force * viscous).tolist(),
        "area": area,
        "supported_share": float(loads.areas[loads.support].sum()) / (area or 1),
    }
