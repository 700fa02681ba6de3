"""The job that goes from tracks to velocity, acceleration and pressure."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from statistics import median
from typing import Any

from torchpiv.core import Callback, Event
from torchpiv.core.checks import Device
from torchpiv.core.events import ignore
from torchpiv.errors import InputError, collecting, require_positive
from torchpiv.fluid import FluidSettings
from torchpiv.io.atomic import is_among
from torchpiv.io.results.fluid_files import Scales
from torchpiv.io.walls import require_reach
from torchpiv.pipeline.campaign.extent import up_to
from torchpiv.pipeline.campaign.fluid_summary import PREFIXES, FluidSummary
from torchpiv.pipeline.campaign.fluid_tasks import FluidProblem, rows_in, scenes
from torchpiv.pipeline.campaign.runner import Options, Runner
from torchpiv.pipeline.campaign.timing import Stopwatch
from torchpiv.pipeline.campaign.track_sources import OwnTracks, TrackSource, naming, open_source
from torchpiv.pipeline.campaign.windows import Windows
from torchpiv.pipeline.following import SHORTEST
from torchpiv.walls import Walls

_SAMPLE = 9  # frames whose tracks settle the settings


def assimilate(
    source: Path | str,
    viscosity: float,
    out: Path | str | None = None,
    settings: FluidSettings | None = None,
    *,
    density: float | None = None,
    dt: float | None = None,
    unit: str = "",
    walls: Walls | None = None,
    frames: slice = slice(None),
    device: Device = "cpu",
    overwrite: bool = False,
    callback: Callback = ignore,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Fit the equations of motion to tracks, write the fluid at each frame into `out`, and return the summary.

    Fields that `out` already holds for the same tracks and arguments are kept, and only the rest is computed. A
    window of frames that cannot be used does not stop the others; an `InputError` at the end names it.

    Args:
        source: A folder that `track` or `run` wrote, or another program's tracks.
        viscosity: Kinematic, in the unit of length squared a second.
        out: By default the `source`, if that is a folder of results.
        settings: By default all follow from the data.
        density: In kg/m^3. With it pressures are in pascals and forces in newtons, and not over the density.
        dt: Seconds between two frames of another program's tracks.
        unit: Of all lengths here and in the results. Another program's tracks that state another are converted.
        walls: By default those of the run that made the `source`.
        frames: Which positions of the sequence to write. The tracks of their neighbours are used too.
        device: See `run`.
        overwrite: Start afresh, and replace the fluid fields in `out`. A run's own results are never touched.
        callback: See `run`.
        workers: See `run`.
        scheduler: See `run`.
    """
    options = Options(frames, device, overwrite, callback, workers, scheduler)
    require_positive(viscosity=viscosity or 0, density=density, dt=dt)
    stopwatch, settings, notes = Stopwatch(callback), settings or FluidSettings(), list[str]()
    with collecting(notes):
        tracks = open_source(Path(source), dt, unit)
    folder = Path(source if out is None else out)
    if is_among(folder, [tracks.path]) and not isinstance(tracks, OwnTracks):
        raise InputError(f"{source}: is not a folder of results, so name another for the fluid fields with --out")
    with naming(tracks.path):
        Scales.of(tracks.unit, density)
    chosen, walls = _chosen(tracks, frames), walls or tracks.walls()
    job = {"inputs": tracks.inputs, "unit": tracks.unit, "dt": float(tracks.dt), "viscosity": float(viscosity)}
    job |= {"density": density and float(density), "walls": walls and walls.describe(), "settings": asdict(settings)}
    summary = FluidSummary(job, tracks)
    inputs = [file for file in tracks.files if file.name.startswith(PREFIXES)]
    with Windows.open(folder, summary, overwrite, str(tracks.path), inputs) as windows:
        if missing := [frame for frame in chosen if not windows.has(frame)]:
            with collecting(notes):
                problem = _problem(
                    tracks, missing, viscosity, density, walls, settings, summary.values.get("estimated")
                )
            corners = [problem.volume.min.tolist(), problem.volume.max.tolist()]
            summary.values |= {"estimated": asdict(problem.settings), "volume": corners}
            stopwatch(Event("setup", 1, 1))
            summary.charge(stopwatch.seconds)
            summary.warn(notes)
            with windows:
                _solve(problem, chosen, windows, options)
        return windows.close()


def _chosen(source: TrackSource, frames: slice) -> list[int]:
    """The tracked positions that `frames` picks, of which there must be some."""
    if frames.step is not None and frames.step < 1:
        raise InputError(f"the step between frames must be at least 1, not {frames.step}")
    first, last = min(segment[0] for segment in source.segments), max(segment[-1] for segment in source.segments)
    if (longest := max(map(len, source.segments))) < SHORTEST:
        raise InputError(
            f"{source.path}: its tracks are too short: they span {longest} frames, and accelerations need at least "
            f"{SHORTEST}; give a longer film"
        )
    wanted = range(last + 1)[frames]
    if chosen := sorted(frame for segment in source.segments for frame in segment if frame in wanted):
        return chosen
    raise InputError(f"{source.path}: none of its frames is chosen; those with tracks count from {first} to {last}")


def _problem(
    source: TrackSource,
    frames: Sequence[int],
    viscosity: float,
    density: float | None,
    walls: Walls | None,
    settings: FluidSettings,
    earlier: Mapping[str, Any] | None,
) -> FluidProblem:
    """What the windows of `frames` share. Settings that an `earlier` run into the folder resolved are kept."""
    volume, counts = source.survey()
    tracks = source.read(_sample(source.segments, counts, frames), volume)[0]
    with naming(source.path):
        if not (usable := scenes(tracks)):
            raise InputError(
                f"its tracks are too short: none runs through {SHORTEST} frames; check that the numbers of the tracks "
                "go on from frame to frame"
            )
        tracks = tracks[rows_in(tracks, max(usable, key=len))]
        if walls:
            require_reach(walls, volume)
            walls = walls.facing(tracks.positions)
            volume = up_to(walls, volume)
        known = {key: value for key, value in (earlier or {}).items() if hasattr(settings, key)}
        settings = replace(settings, **known) if known else settings.resolved(tracks, source.dt, viscosity, volume)
    return FluidProblem(source, viscosity, density, volume, walls, settings)


def _sample(segments: Sequence[range], counts: Mapping[int, int], frames: Sequence[int]) -> range:
    """A few frames of one segment, near the middle of `frames`, around one whose `counts` of tracks is usual."""
    enough, middle = median([count for count in counts.values() if count] or [0]) / 2, frames[len(frames) // 2]
    places = ((segment, frame) for segment in segments for frame in segment if frame in counts)
    segment, frame = min(
        places, key=lambda own: (len(own[0]) < SHORTEST, counts[own[1]] < enough, abs(own[1] - middle))
    )
    start = max(0, min(segment.index(frame) - _SAMPLE // 2, len(segment) - _SAMPLE))
    return segment[start : start + _SAMPLE]


def _solve(problem: FluidProblem, chosen: Sequence[int], windows: Windows, options: Options) -> None:
    assert problem.settings.window is not None
    todo, here = windows.remaining(chosen, problem.settings.window), problem.on(options.home)
    done = len(chosen) - sum(map(len, todo))
    with Runner(options, windows, len(todo)) as runner:
        for outcome in runner(todo, windows.task, here, problem.on):
            done += len(outcome.task.frames)
            options.callback(Event("sequence", done, len(chosen)))
