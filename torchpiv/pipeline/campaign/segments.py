"""A film in a folder of results: its blocks and pairs, and the seams between stretches."""

from collections import Counter
from collections.abc import Iterator
from itertools import count, groupby

import torch

from torchpiv.errors import InputError
from torchpiv.io import Experiment
from torchpiv.io.results.track_files import TrackTable
from torchpiv.neighbors.spacing import typical_spacing
from torchpiv.pipeline import following
from torchpiv.pipeline.campaign.folder import handover_name
from torchpiv.pipeline.campaign.results import Results
from torchpiv.pipeline.campaign.track_tasks import FieldTask, TrackTask
from torchpiv.tracking.sequence.detections import common
from torchpiv.tracking.sequence.stitching import meeting, renamed

_CONTINUED = 0.3  # the share of tracks below which a seam is a cut
_SAMPLE = 400  # rows that give the particles' spacing


class Segments:
    """Hands out the tasks of the `segments` whose results are not yet among the `results`."""

    def __init__(self, results: Results, experiment: Experiment, segments: list[range]) -> None:
        self.results, self.experiment, self.segments = results, experiment, segments
        results.summary.values.setdefault("tracks", {})
        results.summary.values["track_step"] = segments[0].step
        self._origins = count(1 + max((entry["range"] for entry in self.entries.values()), default=-1))
        self.shown = max(segments, key=lambda segment: len(segment) >= following.SHORTEST)[
            : following.BLOCK + following.MARGIN
        ]

    @property
    def entries(self) -> dict[str, dict]:
        """What the summary says of each frame's tracks."""
        return self.results.summary.values["tracks"]

    def tracked(self, frame: int) -> bool:
        """Whether a frame's tracks are there."""
        return f"{frame:04d}" in self.entries and self.results.folder.holds(f"tracks_{frame:04d}.csv")

    def blocks(self) -> list[tuple[int, ...]]:
        """The frames of each task that remains, in order."""
        blocks = []
        for segment in self.segments:
            for done, run in groupby(segment, lambda frame: self.tracked(frame) and self.results.has((frame,))):
                blocks += [] if done else following.blocks_of(tuple(run))
        return blocks

    def block(self, frames: tuple[int, ...]) -> TrackTask:
        """The task for one of the `blocks`, as things stand."""
        results, summary = self.results, self.results.summary
        paired = {frame for entry in summary.values["pairs"].values() for frame in entry["frames"]}
        tables = tuple(f for f in frames if not (results.has((f,)) and (f in paired or self.tracked(f))))
        handover = results.handover(handover_name(frames[0], True))
        segment, missing = (
            next(r for r in self.segments if frames[0] in r),
            tuple(f for f in frames if not self.tracked(f)),
        )
        sections = results.report.sections
        shown = range(0) if "tracks" in sections else self.shown
        basics = frames, results.folder.staging(), "images" not in sections, tables, handover, None
        return TrackTask(*basics, segment, missing, next(self._origins), shown)

    def pair(self, frames: tuple[int, ...]) -> FieldTask:
        """The task for the field of two `tracked` frames."""
        task, summary = self.results.task(frames), self.results.summary
        files = tuple(self.results.folder.path.absolute() / f"tracks_{frame:04d}.csv" for frame in frames)
        first, second = (summary.values["frames"][f"{frame:04d}"]["particles"] for frame in frames)
        return FieldTask(**vars(task), files=files, counts=(first, second), shown=frames[0] in self.shown)

    def finish(self) -> None:
        """Give each track one number through all stretches, and count the tracks of each length."""
        try:
            lengths = Counter[int]()
            numbers = ages = torch.zeros(0, dtype=torch.long, device="cpu")
            for now in self._stitched():
                before, after = common(numbers, now)
                ended = ages.index_fill(0, before, 0)
                lengths.update(ended[ended > 0].tolist())
                numbers, ages = now, torch.ones_like(now).index_add(0, after, ages[before])
            lengths.update(ages.tolist())
            self.results.summary.values["track_lengths"] = {str(key): lengths[key] for key in sorted(lengths)}
        except InputError as error:
            self.results.summary.values["failures"].append(str(error))

    def _stitched(self) -> Iterator[torch.Tensor]:
        """The final numbers of each frame. A frame that is not `joined` may hold a seam, or follow one."""
        step, none = self.segments[0].step, torch.zeros(0, dtype=torch.long, device="cpu")
        dt, last, earlier, old, new, open_seam = self.experiment.interval(0, step), -1, None, none, none, False
        for frame in sorted(frame for frame in map(int, self.entries) if self.tracked(frame)):
            table, entry = (
                TrackTable(self.results.folder.path / f"tracks_{frame:04d}.csv"),
                self.entries[f"{frame:04d}"],
            )
            if earlier is None or frame != last + step or not self.experiment.unbroken(last, frame):
                old, new = none, none
            elif open_seam or len(old) or not entry["joined"]:
                numbers = renamed(table.numbers, old, new)
                numbers = _continued(earlier, table, numbers, dt)
                changed = numbers != table.numbers
                old, new = table.numbers[changed], numbers[changed]
                table.renumber(numbers)
            open_seam, entry["joined"], last, earlier = not entry["joined"], True, frame, table
            yield table.numbers


def _continued(earlier: TrackTable, table: TrackTable, numbers: torch.Tensor, dt: float) -> torch.Tensor:
    """The `numbers` of a `table`'s rows, with the tracks that start there joined to those that end `earlier`."""
    before, after = common(earlier.numbers, numbers)
    ending, starting = (
        own.rows(torch.ones_like(own.numbers).index_fill(0, shared, 0).nonzero()[:, 0])
        for own, shared in ((earlier, before), (table, after))
    )
    some = torch.arange(0, len(numbers), 1 + len(numbers) // _SAMPLE, device="cpu")
    spacing = typical_spacing(table.rows(some).positions) * (len(some) / max(len(numbers), 1)) ** (1 / 3)
    new, old = meeting(ending, starting, dt, spacing)
    if len(after) + len(new) < _CONTINUED * min(len(earlier.numbers), len(numbers)):
        return numbers
    return torch.where((joined := renamed(table.numbers, old, new)) != table.numbers, joined, numbers)
