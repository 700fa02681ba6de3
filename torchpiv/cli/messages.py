"""What a command shows while it runs, and when it is done."""

import argparse
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchpiv.core import Callback
    from torchpiv.pipeline import Settings


@contextmanager
def watching(
    args: argparse.Namespace, settings: "Settings | Mapping[str, object]", score: Any = None
) -> Iterator["Callback"]:
    """A callback for the progress bars and TensorBoard, which logs the `settings`."""
    from torchpiv.report import ProgressBars, TensorBoard

    with ExitStack() as stack:
        watchers: list[Callback] = [] if args.quiet else [stack.enter_context(ProgressBars())]
        if args.tensorboard:
            described = settings if isinstance(settings, Mapping) else settings.describe()
            watchers.append(stack.enter_context(TensorBoard(args.tensorboard, described, score)))

        def tell_all(event: Any) -> None:
            for watcher in watchers:
                watcher(event)

        yield tell_all


def _mean(summary: Mapping[str, Any], group: str, key: str) -> float | None:
    values = [entry[key] for entry in summary.get(group, {}).values() if entry.get(key) is not None]
    return sum(values) / len(values) if values else None


def tell(summary: Mapping[str, Any], out: Path) -> None:
    """Print the main figures of a run's `summary`."""
    from tqdm import tqdm

    speed = f"{summary['unit'] or 'units'}/s"
    if account := summary.get("sequence"):
        tqdm.write(f"Frames: {account}")
    for group, key, text in (
        ("frames", "particles", "Particles a frame: {:.0f}"),
        ("frames", "chance", "Chance matches among them: {:.1%}"),
        ("tracks", "tracks", "Tracked among them: {:.0f}"),
        ("pairs", "pairs", "Pairs a field: {:.0f}"),
        ("pairs", "mean_speed", "Mean speed: {:.4g} {}"),
        ("pairs", "held_out_error", "Held-out error: {:.2g} {}"),
    ):
        if (value := _mean(summary, group, key)) is not None:
            tqdm.write(text.format(value, speed))
    if lengths := summary.get("track_lengths"):
        count, rows = sum(lengths.values()), sum(int(length) * many for length, many in lengths.items())
        tqdm.write(f"Tracks: {count}, of {rows / count:.1f} frames on average")
    if box := summary.get("lit_region"):
        spans = (f"{axis} {low:.4g} to {high:.4g}" for axis, low, high in zip("xyz", *box, strict=True))
        tqdm.write(f"Lit region: {', '.join(spans)} {summary['unit']}".rstrip())
    tqdm.write(f"Report: {out / 'report.html'}")


def tell_fluid(summary: Mapping[str, Any], out: Path) -> None:
    """Print the main figures of an assimilation, as means over its frames."""
    from tqdm import tqdm

    from torchpiv.io.results.fluid_files import Scales

    facts, entries = summary["assimilation"], list(summary["fluid"].values())
    scales = Scales.of(unit := facts["unit"] or "units", facts["density"])
    lines = {
        "tracks": "Tracks a frame: {:.0f}",
        "mean_speed": "Mean speed: {:.4g} {unit}/s",
        "mean_acceleration": "Mean acceleration: {:.4g} {unit}/s^2",
        "pressure_std": "Standard deviation of pressure: {:.4g} {stress}",
    }
    if "first_frame" in summary:
        tqdm.write(f"Frames: {summary['sequence']}")
    tqdm.write(f"Fluid fields: {len(entries)}")
    for key, text in lines.items():
        if (value := _mean(summary, "fluid", key)) is not None:
            tqdm.write(text.format(value, unit=unit, stress=scales.stress_unit))
    for kind, per in (("velocity", "s"), ("acceleration", "s^2")):
        if (error := _mean(summary, "fluid", f"held_out_{kind}")) is not None:
            alone = _mean(summary, "fluid", f"snapshot_{kind}")
            beside = "" if alone is None else f" ({alone:.3g} with each frame fitted alone)"
            tqdm.write(f"Held-out error of {kind}: {error:.3g} {unit}/{per}{beside}")
    if unaided := sum(entry.get("dynamics") == 0 for entry in entries):
        tqdm.write(f"Frames fitted alone, without the equations of motion: {unaided}")
    for walls in zip(*(entry.get("forces", ()) for entry in entries), strict=True):
        force = (sum(own["force"][axis] for own in walls) / len(walls) for axis in range(3))
        tqdm.write(f"Force on {walls[0]['wall']}: {', '.join(f'{part:.4g}' for part in force)} {scales.force_unit}")
    tqdm.write(f"Report: {out / 'report.html'}")
