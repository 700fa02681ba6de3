"""The pairs of a sequence, each started from the one before."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchpiv.core import Callback
from torchpiv.core.checks import Device
from torchpiv.core.events import ignore
from torchpiv.flow import PairSettings
from torchpiv.flow.pairing.matcher import Matcher
from torchpiv.io import Experiment
from torchpiv.pipeline.pair import Measurement, solve_pair
from torchpiv.pipeline.recording import Recording, select_pairs
from torchpiv.pipeline.settings import Settings
from torchpiv.reconstruction import AdaptiveSettings
from torchpiv.reconstruction.adaptive.loop import AdaptiveLoop
from torchpiv.reconstruction.loop import Loop

Handover = dict[str, Tensor]
"""All that a pair passes to the one that starts at its second frame. It is small enough to store, which
lets a resumed run go on exactly as an unbroken one."""

_KEPT = 4  # frames ahead that stay in memory, for a stride


class PairSolver:
    """Solves pairs of a recording. A frame in two of them is prepared and reconstructed once."""

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self._loops: dict[int, Loop] = {}

    def __call__(
        self, first: int, second: int, grid_spacing: float | None = None, handover: Handover | None = None
    ) -> tuple[Measurement, Handover | None]:
        """The flow between two frames, and the handover for the second, if the method has one."""
        recording, settings, callback = self.recording, self.recording.settings, self.recording.callback
        dt, kept = recording.experiment.interval(first, second), self._loops.get(first)
        self._loops = {frame: loop for frame, loop in self._loops.items() if first < frame <= first + _KEPT}
        flow, matcher = settings.flow, None
        if isinstance(flow, PairSettings):
            flow = replace(flow, grid_spacing=flow.grid_spacing or grid_spacing)
            matcher = Matcher(flow, callback) if isinstance(settings.particles, AdaptiveSettings) else None
        a = kept if kept and not matcher else recording.start(first, kept.exposure if kept else None)
        a.callback = callback
        b = self._loops[second] = recording.start(second)
        if matcher and handover:
            _take_over(a, b, matcher, handover)
        found = solve_pair(a, b, dt, replace(settings, flow=flow), callback, matcher)
        return replace(found, frames=(first, second)), _hand_over(b, matcher) if matcher else None


def _hand_over(loop: Loop, matcher: Matcher) -> Handover:
    assert isinstance(loop, AdaptiveLoop)
    handover = loop.state()
    if matcher.prior is not None and matcher.search.last is not None:
        handover |= {"tracked": matcher.tracks[0], "steps": matcher.tracks[1]}
        handover["prior"] = torch.from_numpy(matcher.search.last)
    return handover


def _take_over(first: Loop, second: Loop, matcher: Matcher, handover: Handover) -> None:
    """Restore the first frame, and expect its particles to repeat their last steps."""
    assert isinstance(first, AdaptiveLoop) and isinstance(second, AdaptiveLoop)
    handover = {name: value.to(first.rig.limits.device) for name, value in handover.items()}
    first.restore(handover)
    if "steps" in handover:
        tracked, steps = first.particles[handover["tracked"]], handover["steps"]
        matcher.guess, matcher.search.last = (tracked.positions, steps), handover["prior"].cpu().numpy()
        second.follow(tracked.changed(positions=tracked.positions + steps), handover)


def measure_sequence(
    experiment: Experiment,
    settings: Settings | None = None,
    frames: slice = slice(None),
    device: Device = "cpu",
    callback: Callback = ignore,
) -> Iterator[Measurement]:
    """The velocity field of each pair of frames, computed as it is asked for. All share one grid.

    `settings` are by default those of the default method with the experiment's own tables applied.
    """
    pairs = select_pairs(experiment, frames)
    settings = settings or Settings().updated(experiment.overrides)
    solver, starts = PairSolver(Recording(experiment, settings, device, callback)), {first for first, _ in pairs}

    def solve() -> Iterator[Measurement]:
        handovers: dict[int, Handover | None] = {}
        spacing = None
        for first, second in pairs:
            found, handover = solver(first, second, spacing, handovers.pop(first, None))
            handovers[second] = handover if second in starts else None
            if isinstance(estimated := found.flow.estimated.get("grid_spacing"), float):
                spacing = estimated
            yield found

    return solve()
