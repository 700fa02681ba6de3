"""The job that goes from two tables or two intensity volumes to a field."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchpiv.core import Callback, Event, Volume
from torchpiv.core.checks import Device
from torchpiv.core.events import ignore
from torchpiv.errors import InputError, collecting, doubt, require_positive
from torchpiv.flow import FlowEstimate, estimate_flow
from torchpiv.flow.solids import without_solids
from torchpiv.flow.strays import strays
from torchpiv.io.atomic import refuse_existing
from torchpiv.io.results.particle_tables import ParticleTable, read_particle_table
from torchpiv.io.results.volumes import is_volume, read_volume
from torchpiv.io.walls import require_reach
from torchpiv.pipeline.campaign import provenance
from torchpiv.pipeline.campaign.results import open_results
from torchpiv.pipeline.campaign.tasks import Outcome
from torchpiv.pipeline.campaign.timing import Stopwatch
from torchpiv.pipeline.recording import usable_device
from torchpiv.pipeline.settings import Settings

_WRITTEN = "flow_0000.nc", "pairs_0000.csv", "summary.json", "report.html"


def _read_cloud(path: Path, unit: str) -> ParticleTable:
    table = read_particle_table(path, unit)
    if (far := strays(table.particles.positions)).any():
        row = int(far.nonzero()[0])
        doubt(
            f"{path}: {int(far.sum())} rows lie far from all others and are left out as placeholders; the first is "
            f"line {table.lines[row]}, at {table.particles.positions[row].tolist()}"
        )
    if (count := int((~far).sum())) < 4:
        raise InputError(f"{path}: holds {count} particles, but a field needs at least 4")
    return table._replace(particles=table.particles[~far])


def _reinterpreted(table: ParticleTable) -> bool:
    """Whether the particles are anything but a table's rows as they stand, which its content alone identifies."""
    return table.altered or len(table.particles) < len(table.lines)


def _between_volumes(
    paths: Sequence[Path], dt: float, unit: str, settings: Settings, device: Device, callback: Callback
) -> FlowEstimate:
    a, b = (read_volume(path).to(device) for path in paths)
    try:
        flow = settings.flow.between_volumes(a, b, unit, dt, callback)
    except InputError as error:
        raise InputError(f"{paths[0]}: {error}") from error
    if settings.walls is None:
        return flow
    volume = flow.field.volume
    require_reach(settings.walls, volume)
    bright = (a > (a.mean() + a.max()) / 2).nonzero() / (volume.size.new_tensor(a.shape) - 1)  # they stand for tracers
    return without_solids(flow, settings.walls.facing(volume.min + bright * volume.size))


def run_flow(
    first: Path | str,
    second: Path | str,
    dt: float,
    out: Path | str,
    settings: Settings | None = None,
    *,
    unit: str = "",
    device: Device = "cpu",
    overwrite: bool = False,
    callback: Callback = ignore,
) -> dict[str, Any]:
    """Find the flow between two particle tables or intensity volumes, write it into `out`, and return the summary.

    The results are in `unit`, or else in the first that the tables state. A table that states another is converted.
    """
    require_positive(dt=dt)
    settings, stopwatch, paths = settings or Settings(), Stopwatch(callback), (Path(first), Path(second))
    facts: list[object] = [provenance.of_files(paths), float(dt), unit]
    refuse_existing((Path(out) / name for name in _WRITTEN), True, paths)
    tables, notes = list[ParticleTable](), list[str]()
    with collecting(notes):
        for path in paths * (not any(map(is_volume, paths))):
            tables.append(_read_cloud(path, unit))
            unit = tables[-1].unit
    facts += [provenance.of_pixels([table.particles.positions]) for table in tables if _reinterpreted(table)]
    described = {table: values for table, values in settings.describe().items() if table in ("flow", "walls")}
    job = {"inputs": provenance.digest(*facts), "settings": described}
    with open_results(Path(out), job, overwrite, f"{first} to {second}", inputs=paths) as results:
        if not results.has((0, 1)):
            results.summary.values |= {"unit": unit, "dt": dt, "frame_period": dt}
            results.summary.warn(notes)
            outcome, device = Outcome(results.task((0, 1))), usable_device(device)
            stopwatch.lap("setup")
            with collecting(outcome.warnings):
                if tables:
                    a, b = (table.particles.to(device) for table in tables)
                    volume = Volume.around(a.joined(b).positions, unit)
                    if settings.walls:
                        require_reach(settings.walls, volume)
                    flow = estimate_flow(a, b, dt, volume, settings.flow, stopwatch, settings.walls)
                else:
                    flow = _between_volumes(paths, dt, unit, settings, device, stopwatch)
            stopwatch(Event("result", 1, 1, flow=flow.field))
            outcome.add_flow((0, 1), flow, described)
            stopwatch.lap("writing")
            outcome.seconds = stopwatch.seconds
            results.take(outcome, label=False)
        return results.close("fields")
