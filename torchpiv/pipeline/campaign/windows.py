"""An assimilation in a folder of results: what is there, and the windows that remain."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from torchpiv.errors import InputError
from torchpiv.pipeline.campaign.fluid_summary import FluidSummary
from torchpiv.pipeline.campaign.fluid_tasks import FluidTask
from torchpiv.pipeline.campaign.folder import Folder
from torchpiv.pipeline.campaign.output import Output
from torchpiv.report.page import Report


class Windows(Output[FluidSummary]):
    """The `Output` of an assimilation."""

    def __init__(self, folder: Folder, summary: FluidSummary, report: Report, claimed: bool) -> None:
        super().__init__(folder, summary, report, claimed)
        self._segments = summary.source.segments
        if not claimed or any(entry.get("outdated") for entry in summary.entries.values()):
            report.sections.pop("fluid", None)

    def has(self, frame: int) -> bool:
        """Whether a frame's files are there, and up to date."""
        entry = self.summary.entries.get(name := f"{frame:04d}")
        if entry is None or entry.get("outdated"):
            return False
        return self.folder.holds(f"fluid_{name}.nc", *[f"loads_{name}.csv"] * ("forces" in entry))

    def remaining(self, chosen: Sequence[int], most: int) -> list[tuple[int, ...]]:
        """The `chosen` frames that are not there, in even windows that span at `most` so many frames of a segment.

        What is left of them after an interruption is cut in the same places.
        """
        windows = []
        for segment in self._segments:
            own = [frame for frame in chosen if frame in segment]
            spacing = (own[1] - own[0]) // segment.step if len(own) > 1 else 1
            for done, run in groupby(own, self.has):
                frames = [] if done else list(run)
                count = math.ceil(len(frames) / math.ceil(most / spacing))
                windows += [tuple(part.tolist()) for part in np.array_split(frames, count)] if count else []
        return windows

    def task(self, frames: tuple[int, ...]) -> FluidTask:
        """The task for one of the `remaining`."""
        segment = next(segment for segment in self._segments if frames[0] in segment)
        return FluidTask(frames, self.folder.staging(), "fluid" not in self.report.sections, segment)

    def close(self) -> dict[str, Any]:
        """Finish the folder and return the summary; or raise if there is no field."""
        values = self.finish()
        if not self.summary.entries:
            raise InputError("no fluid field was written, as no track runs through the chosen frames; choose others")
        return values
