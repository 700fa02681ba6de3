"""An assimilation in a folder of results: what is there, and the windows that remain."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from torchpiv.errors import InputError
from torchpiv.io.atomic import is_among
from torchpiv.io.results.listing import DAMAGED
from torchpiv.pipeline.campaign.fluid_summary import FluidSummary, refusal, without_fluid
from torchpiv.pipeline.campaign.fluid_tasks import FluidTask
from torchpiv.pipeline.campaign.folder import Folder, locked
from torchpiv.pipeline.campaign.ledger import stored
from torchpiv.pipeline.campaign.output import Output
from torchpiv.pipeline.campaign.summary import heading
from torchpiv.pipeline.campaign.track_sources import TrackSource
from torchpiv.report.page import Report

_OWN = "fluid_", "loads_"  # how the names of its files start


@contextmanager
def open_windows(path: Path, job: Mapping[str, Any], overwrite: bool, source: TrackSource) -> Iterator["Windows"]:
    """The `Windows` of a `job` in the folder `path`, which is locked. It is the `source` itself, or holds no run.

    To `overwrite` is to replace an assimilation, and nothing else.
    """
    with locked(path, [file for file in source.files if file.name.startswith(_OWN)]) as folder:
        folder.share({file.name for file in folder.earlier if not file.name.startswith(_OWN)})
        try:
            windows = Windows(folder, job, overwrite, source)
        except InputError:
            raise
        except DAMAGED as error:
            raise InputError(
                f"{path}: holds results that its summary.json does not account for; choose another --out, or replace "
                "them with --overwrite"
            ) from error
        folder.prepare()
        yield windows


def _earlier(folder: Folder, overwrite: bool) -> dict[str, Any]:
    """The summary that is there. To `overwrite`, there need be none."""
    try:
        return stored(folder.path) if folder.earlier or folder.holds("summary.json") else {}
    except DAMAGED:
        if not overwrite:
            raise
        return {}


class Windows(Output[FluidSummary]):
    """The `Output` of an assimilation."""

    def __init__(self, folder: Folder, job: Mapping[str, Any], overwrite: bool, source: TrackSource) -> None:
        earlier = _earlier(folder, overwrite)
        of_a_run = bool(earlier.get("frames") or earlier.get("pairs"))
        if of_a_run and not is_among(folder.path, [source.path]):
            raise InputError(
                f"{folder.path}: holds the results of a run that did not make these tracks; choose another --out"
            )
        rest = without_fluid(earlier) if of_a_run else heading() | {"inputs": job["inputs"]} | source.facts
        summary, report = FluidSummary(job, rest), Report("" if of_a_run else str(source.path))
        resumed = not overwrite and bool(folder.earlier or ("assimilation" in earlier if of_a_run else earlier))
        if resumed:
            summary.resume(folder.path, earlier)
        mark = functools.cache(source.mark)
        stale = [name for name, entry in summary.entries.items() if mark(*entry["window"]) != entry["digest"]]
        if stale and not of_a_run:  # they may be of another recording with the same cameras
            raise refusal(folder.path, f"other tracks around frame {int(stale[0])}")
        for entry in summary.entries.values():
            entry.pop("outdated", None)
        for name in stale:
            summary.entries[name]["outdated"] = True
        if of_a_run or resumed:
            report.restore(folder.read("report.html"))
        if stale or not resumed:
            report.sections.pop("fluid", None)
        super().__init__(folder, summary, report, resumed)
        self._reels = source.reels

    def has(self, frame: int) -> bool:
        """Whether a frame's files are there, and up to date."""
        entry = self.summary.entries.get(name := f"{frame:04d}")
        if entry is None or entry.get("outdated"):
            return False
        return self.folder.holds(f"fluid_{name}.nc", *[f"loads_{name}.csv"] * ("forces" in entry))

    def remaining(self, chosen: Sequence[int], most: int) -> list[tuple[int, ...]]:
        """The `chosen` frames that are not there, in even windows that span at `most` so many frames of a reel.

        What is left of them after an interruption is cut in the same places.
        """
        windows = []
        for reel in self._reels:
            own = [frame for frame in chosen if frame in reel]
            spacing = (own[1] - own[0]) // reel.step if len(own) > 1 else 1
            for done, run in groupby(own, self.has):
                frames = [] if done else list(run)
                count = math.ceil(len(frames) / math.ceil(most / spacing))
                windows += [tuple(part.tolist()) for part in np.array_split(frames, count)] if count else []
        return windows

    def task(self, frames: tuple[int, ...]) -> FluidTask:
        """The task for one of the `remaining`."""
        reel = next(reel for reel in self._reels if frames[0] in reel)
        return FluidTask(frames, self.folder.staging(), "fluid" not in self.report.sections, reel)
