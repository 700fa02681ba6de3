"""The pairs of a sequence, each started from the one before."""

from collections.abc import Iterator

from torchpiv.core import Callback, Event
from torchpiv.core.checks import Device
from torchpiv.core.events import ignore
from torchpiv.io import Experiment
from torchpiv.io.walls import require_reach
from torchpiv.pipeline.orientation import oriented
from torchpiv.pipeline.pair import Measurement
from torchpiv.pipeline.recording import Recording, select_pairs
from torchpiv.pipeline.settings import Settings
from torchpiv.reconstruction import Loop
from torchpiv.tracking.pair import Handover, solve_pair

_KEPT = 4  # frames ahead that stay in memory, for a stride


class PairSolver:
    """Solves pairs of a recording. A frame in two of them is prepared and reconstructed once."""

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self._loops: dict[int, tuple[Loop, bool]] = {}  # and whether each is final, or left a handover to go on from

    def __call__(
        self, first: int, second: int, grid_spacing: float | None = None, handover: Handover | None = None
    ) -> tuple[Measurement, Handover | None]:
        """The flow between two frames, and the handover for the second, if the method has one."""
        recording, settings, callback = self.recording, self.recording.settings, self.recording.callback
        kept, final = self._loops.get(first, (None, False))
        self._loops = {frame: entry for frame, entry in self._loops.items() if first < frame <= first + _KEPT}
        a = kept if kept and final else recording.start(first, kept.exposure if kept else None)
        a.callback, b, dt = callback, recording.start(second), recording.experiment.interval(first, second)
        self._loops[second] = b, False
        solved = solve_pair(a, b, settings.flow, dt, callback, grid_spacing, handover, settings.walls)
        self._loops[second] = b, solved.handover is None
        callback(Event("result", 1, 1, flow=solved.flow.field))
        return Measurement(solved.first, solved.second, solved.flow, (first, second)), solved.handover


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
    if settings.walls:
        require_reach(settings.walls, experiment.volume)
    experiment = oriented(experiment, settings, device)
    solver, starts = PairSolver(Recording(experiment, settings, device, callback)), {first for first, _ in pairs}
    solver.recording.retain({frame for pair in pairs for frame in pair})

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
