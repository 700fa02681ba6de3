"""The job that goes from an experiment to a folder of results."""

from pathlib import Path
from typing import Any

from torchpiv.core import Callback
from torchpiv.core.checks import Device
from torchpiv.core.events import ignore
from torchpiv.io import Experiment
from torchpiv.io.walls import require_reach
from torchpiv.pipeline.campaign import provenance
from torchpiv.pipeline.campaign.results import open_results
from torchpiv.pipeline.campaign.runner import Options
from torchpiv.pipeline.campaign.schedule import Schedule
from torchpiv.pipeline.following import segments_of
from torchpiv.pipeline.orientation import oriented
from torchpiv.pipeline.recording import select_frames, select_pairs
from torchpiv.pipeline.settings import Settings


def run(
    experiment: Experiment,
    out: Path | str,
    settings: Settings | None = None,
    *,
    frames: slice = slice(None),
    flow: bool = True,
    device: Device = "cpu",
    overwrite: bool = False,
    callback: Callback = ignore,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Process an experiment, write its results into the folder `out`, and return the summary.

    Results that `out` already holds for the same inputs and settings are kept, and only the rest is
    computed. A frame that cannot be used does not stop the others; an `InputError` at the end names it.
    The default method follows the particles of a film, and makes its fields from their tracks.

    Args:
        experiment: From `load_experiment`.
        out: Created if need be.
        settings: By default those of the default method with the experiment's own tables applied.
        frames: Which positions of the sequence to use.
        flow: False finds only particles, each frame alone.
        device: Where to compute. With a scheduler it is the workers' alone; "cuda" gives each a GPU of its own.
        overwrite: Start afresh, and replace whatever results are in `out`.
        callback: Receives progress; from workers it comes after each task, and without tensors.
        workers: Run on this many local Dask workers, which share the cores.
        scheduler: Run on the workers of the Dask scheduler at this address.
    """
    options = Options(frames, device, overwrite, callback, workers, scheduler)
    return _process(experiment, Path(out), settings, "fields" if flow else "particles", options)


def track(
    experiment: Experiment,
    out: Path | str,
    settings: Settings | None = None,
    *,
    frames: slice = slice(None),
    device: Device = "cpu",
    overwrite: bool = False,
    callback: Callback = ignore,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Like `run` for a film, but only as far as the particles and their tracks."""
    options = Options(frames, device, overwrite, callback, workers, scheduler)
    return _process(experiment, Path(out), settings, "tracks", options)


def _process(
    experiment: Experiment, out: Path, settings: Settings | None, goal: str, options: Options
) -> dict[str, Any]:
    frames = select_frames(experiment, options.frames)
    pairs = select_pairs(experiment, options.frames) if goal == "fields" else []
    settings = settings or Settings().updated(experiment.overrides)
    segments = [] if goal == "particles" else segments_of(experiment, settings, frames, goal == "tracks")
    experiment = oriented(experiment, settings, options.home)
    if settings.walls:
        require_reach(settings.walls, experiment.volume)
    job = {"inputs": provenance.of_experiment(experiment, frames.step), "settings": settings.describe()}
    with open_results(
        out, job, options.overwrite, str(experiment.path), experiment, experiment.descriptions
    ) as results:
        results.starts = {first for first, _ in pairs}
        schedule = Schedule(experiment, settings, options, results)
        with results:
            if segments:
                schedule.follow(segments, pairs)
            else:
                schedule.solve(pairs or [(frame,) for frame in frames])
        return results.close(goal)
