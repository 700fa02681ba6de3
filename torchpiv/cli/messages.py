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
def watching(args: argparse.Namespace, settings: "Settings", score: Any = None) -> Iterator["Callback"]:
    """A callback for the progress bars and TensorBoard."""
    from torchpiv.report import ProgressBars, TensorBoard

    with ExitStack() as stack:
        watchers: list[Callback] = [] if args.quiet else [stack.enter_context(ProgressBars())]
        if args.tensorboard:
            watchers.append(stack.enter_context(TensorBoard(args.tensorboard, settings.describe(), score)))

        def tell_all(event: Any) -> None:
            for watcher in watchers:
                watcher(event)

        yield tell_all


def tell(summary: Mapping[str, Any], out: Path) -> None:
    """Print the main figures of a run's `summary`."""
    from tqdm import tqdm

    def mean(group: str, key: str) -> float | None:
        values = [entry[key] for entry in summary.get(group, {}).values() if entry.get(key) is not None]
        return sum(values) / len(values) if values else None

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
        if (value := mean(group, key)) is not None:
            tqdm.write(text.format(value, speed))
    if lengths := summary.get("track_lengths"):
        count, rows = sum(lengths.values()), sum(int(length) * many for length, many in lengths.items())
        tqdm.write(f"Tracks: {count}, of {rows / count:.1f} frames on average")
    if box := summary.get("lit_region"):
        spans = (f"{axis} {low:.4g} to {high:.4g}" for axis, low, high in zip("xyz", *box, strict=True))
        tqdm.write(f"Lit region: {', '.join(spans)} {summary['unit']}".rstrip())
    tqdm.write(f"Report: {out / 'report.html'}")
