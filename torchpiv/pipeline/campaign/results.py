"""The results of images or of particle tables: what a folder has of them, and the tasks for the rest."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

from torchpiv.errors import doubt
from torchpiv.io import Experiment, write_camera
from torchpiv.io.atomic import is_among
from torchpiv.io.cameras.own_format import is_built_in
from torchpiv.io.results.wall_files import WALLS, write_walls
from torchpiv.pipeline.campaign.folder import Folder, handover_name
from torchpiv.pipeline.campaign.output import Output
from torchpiv.pipeline.campaign.summary import Summary
from torchpiv.pipeline.campaign.tasks import FrameTask
from torchpiv.pipeline.recording import Recording
from torchpiv.report.page import Report


def open_results(
    path: Path,
    job: Mapping[str, Any],
    overwrite: bool,
    title: str,
    experiment: Experiment | None = None,
    inputs: Sequence[Path] = (),
) -> AbstractContextManager["Results"]:
    """`Output.open` for the `job`'s inputs and settings. Earlier results must be of the `experiment`'s images."""
    return Results.open(path, Summary(job, experiment), overwrite, title, inputs)


class Results(Output[Summary]):
    """An `Output` of frames and pairs.

    Attributes:
        starts: The frames at which the run's pairs start. A frame's table is written by the pair that starts there,
            and by the one that ends there only if there is none.
    """

    def __init__(self, folder: Folder, summary: Summary, report: Report, claimed: bool) -> None:
        super().__init__(folder, summary, report, claimed)
        self.starts: Collection[int] = ()
        self._unwritten: dict[str, Callable[[Path], None]] = {}  # files that all frames share

    def has(self, frames: tuple[int, ...]) -> bool:
        """Whether all that the task of a frame or a pair would write is there."""
        name = f"{frames[0]:04d}"
        if len(frames) == 1:
            return bool(self.summary.entry("frames", frames[0])) and self.folder.holds(f"particles_{name}.csv")
        entry = self.summary.entry("pairs", frames[0])
        if not (entry and self.folder.holds(f"flow_{name}.nc", *[f"pairs_{name}.csv"] * ("pairs" in entry))):
            return False
        tables = self._tables(frames) if self.summary.values["frames"] else ()  # `flow` writes none
        return all(self.has((frame,)) for frame in tables)

    def _tables(self, frames: tuple[int, ...]) -> tuple[int, ...]:
        last = frames[-1]
        others = last in self.starts or (self.summary.entry("pairs", last) and self.has((last,)))
        return frames[:1] if others else frames

    def handover(self, name: str) -> Path:
        """Where the handover of that `name` would be, unless it is another job's."""
        return self.folder.work / (name if self._claimed else "none")

    def task(self, frames: tuple[int, ...]) -> FrameTask:
        """The task for a frame or a pair, as things stand."""
        handover = self.handover(handover_name(frames[0]))
        pictures = ("flow" if len(frames) == 2 else "images") not in self.report.sections
        tables, spacing = self._tables(frames), self.summary.grid_spacing
        return FrameTask(frames, self.folder.staging(), pictures, tables, handover, spacing)

    def describe(self, recording: Recording) -> None:
        """Note what all frames share."""
        self.summary.describe(recording)
        if calibration := recording.calibration:
            self.report.show_calibration(calibration)
            cameras = enumerate(calibration.rig.cameras if calibration.corrected else (), 1)
            own = ((f"corrected_cam{k}.json", camera) for k, camera in cameras if is_built_in(camera))
            self._unwritten |= {name: partial(write_camera, camera=camera) for name, camera in own}
        if walls := recording.settings.walls:
            self._unwritten[WALLS] = partial(write_walls, walls=walls)

    def close(self, goal: str) -> dict[str, Any]:
        """Finish the folder and return the summary; see `Summary.require_any`."""
        values = self.finish()
        self.summary.require_any(self.folder.path, goal)
        return values

    def _claim(self) -> None:
        if not self._claimed and any(name.startswith("fluid_") for name in self.folder.listed):
            doubt("the fluid fields were made from the tracks that are replaced, and go with them; assimilate again")
        super()._claim()
        while self._unwritten:
            name, write = self._unwritten.popitem()
            if is_among(path := self.folder.path / name, self.folder.inputs):
                doubt(f"{path}: is an input, so it is kept, and its correction is not written")
            else:
                write(path)
