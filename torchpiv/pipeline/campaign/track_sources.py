"""The tracks that an assimilation starts from, whoever made them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpiv.core import Tracks, Volume
from torchpiv.errors import InputError, doubt
from torchpiv.io.results.listing import DAMAGED, Listing
from torchpiv.io.results.track_files import read_frame
from torchpiv.io.results.wall_files import WALLS, read_walls
from torchpiv.io.tracks.foreign import ForeignTracks, open_tracks
from torchpiv.io.units import factor, symbol
from torchpiv.pipeline.campaign import provenance
from torchpiv.pipeline.campaign.extent import bounding_box
from torchpiv.pipeline.following import MARGIN, SHORTEST
from torchpiv.tracking import smooth_tracks
from torchpiv.tracking.smoothing.layout import Layout
from torchpiv.walls import Walls

_SURVEYED = 32  # frames from all over a film that give its volume
_SAME_STEP = 1e-3  # the relative difference between two time steps that rounding explains
_BEYOND = 0.25  # of the volume's longest edge: how far outside it a position is still used for smoothing


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Have the errors of a block that knows no files name `path`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


class TrackSource(ABC):
    """Frames count from 0, as in the names of results. It holds no rows, and can be pickled.

    Attributes:
        path: As it was given.
        unit: Of length; empty if it is not known.
        dt: Seconds between two frames of a segment.
        segments: The runs of evenly spaced frames.
        files: All that it reads.
        inputs: A digest of what the tracks came from.
        facts: What a summary says of the film as a whole.
    """

    path: Path
    unit: str
    dt: float
    segments: list[range]
    files: list[Path]
    inputs: str
    facts: dict[str, Any]

    @abstractmethod
    def read(self, frames: range, volume: Volume) -> tuple[Tracks, Tensor | None]:
        """The smoothed rows of some `frames` of a segment within `volume`, and any force (R, 3) on each unit of mass.

        The rows' own frames count steps of the segment: each is a frame divided by that step.
        """

    @abstractmethod
    def survey(self) -> tuple[Volume, dict[int, int]]:
        """The volume, and the number of tracks in some or all of the frames."""

    def mark(self, first: int, last: int) -> str:
        """A digest of the tracks from one frame to another, as far as `inputs` does not vouch for them."""
        return ""

    def walls(self) -> Walls | None:
        """Those that came with the tracks."""
        return None


def open_source(path: Path, dt: float | None, unit: str) -> TrackSource:
    """A folder of results or another program's tracks. `dt` and `unit` are the user's, if they gave any."""
    if (path / "summary.json").is_file():
        listing = Listing(path)
        if "fluid" in listing.summary and not listing.summary.get("frames"):
            raise InputError(f"{path}: holds fluid fields, but not their tracks; give those, and this folder as --out")
        return OwnTracks(listing, dt, unit)
    try:
        found = open_tracks(path)
    except InputError as error:
        if not (path / "experiment.toml" if path.suffix != ".toml" else path).is_file():
            raise
        raise InputError(
            f"{path}: is a recording, but tracks are needed; make them with `torchpiv track`, and give its --out"
        ) from error
    return OthersTracks(path, dt, unit, found)


class OwnTracks(TrackSource):
    """Those in a folder of results."""

    def __init__(self, listing: Listing, dt: float | None, unit: str) -> None:
        path, summary, tracked, step = listing.path, listing.summary, listing.tracked(), listing.track_step
        if not tracked:
            cause = "its frames are separate pairs, and " * (listing.period is None)
            raise InputError(
                f"{path}: holds no tracks; {cause}acceleration and pressure need a film of at least {SHORTEST} evenly "
                "spaced frames, taken through `torchpiv track`, or `run` with the default method"
            )
        try:
            period, (low, high) = float(summary["frame_period"]), summary["volume"]
            self.dt, self._volume = period * step, Volume(low, high)
            self.inputs = str(summary["inputs"])
            self._counts = {frame: int(summary["tracks"][f"{frame:04d}"]["tracks"]) for frame, _, _ in tracked}
        except DAMAGED as error:
            raise InputError(
                f"{path / 'summary.json'}: is damaged ({error!r}); track again with --overwrite"
            ) from error
        if dt is not None and not math.isclose(dt, period, rel_tol=_SAME_STEP):
            raise InputError(
                f"{path}: was tracked with {period:g} s between frames, not {dt:g}; leave --dt out, or "
                "correct the experiment's dt and track again"
            )
        if unit and listing.unit and (symbol(unit) or unit) != (symbol(listing.unit) or listing.unit):
            raise InputError(
                f"{path}: is in {listing.unit}, not in {unit}; leave --unit out, and give the viscosity in "
                f"{listing.unit}^2/s"
            )
        if "track_lengths" not in summary:
            doubt(f"{path}: its tracking was interrupted; the command that began it finishes it")
        self.path, self.unit, self._walled = path, listing.unit or unit, bool(summary.get("walls"))
        self._tables = {frame: file.absolute() for frame, _, file in tracked}
        self.files = list(self._tables.values())
        self.facts = {key: summary.get(key) for key in ("unit", "dt", "frame_period", "instants")}
        frames = sorted(self._tables, key=lambda frame: (frame % step, frame))
        steps = ((b - a, listing.instant(b) - listing.instant(a)) for a, b in pairwise(frames))
        gaps = (index for index, own in enumerate(steps, 1) if own != (step, step))
        self.segments = [range(frames[a], frames[b - 1] + 1, step) for a, b in pairwise([0, *gaps, len(frames)])]

    def read(self, frames: range, volume: Volume) -> tuple[Tracks, Tensor | None]:
        """See `TrackSource`."""
        parts = [read_frame(self._tables[frame], frame // frames.step) for frame in frames]
        for frame, part in zip(frames, parts, strict=True):
            if part.std is None:
                raise InputError(
                    f"{self._tables[frame]}: has lost its standard deviations; delete it, and track again to have it "
                    "made anew"
                )
        return Tracks.joined(parts), None

    def survey(self) -> tuple[Volume, dict[int, int]]:
        """See `TrackSource`."""
        return Volume(self._volume.min, self._volume.max, self.unit), self._counts

    def mark(self, first: int, last: int) -> str:
        """See `TrackSource`."""
        return provenance.of_files(self._tables[frame] for frame in range(first, last + 1) if frame in self._tables)

    def walls(self) -> Walls | None:
        """See `TrackSource`."""
        return read_walls(self.path / WALLS) if self._walled else None


class OthersTracks(TrackSource):
    """Another program's, which are smoothed as they are read. Lengths are converted to `unit`, if that is given."""

    def __init__(self, path: Path, dt: float | None, unit: str, found: ForeignTracks) -> None:
        step = dt or found.dt
        if step is None:
            raise InputError(f"{path}: does not state its time step; give the seconds between two frames with --dt")
        if found.dt and not math.isclose(step, found.dt, rel_tol=_SAME_STEP):
            doubt(f"{path}: states {found.dt:g} s between frames, but the given {step:g} s are used")
        with naming(path):
            self._scale = factor(found.unit or "", unit)
        self.path, self.unit, self.dt, self._found = path, unit or found.unit or "", step, found
        self.segments, self.files, self.inputs = (
            [range(len(found.frames))],
            found.files,
            provenance.of_files(found.files),
        )
        self.facts = {"unit": self.unit, "dt": step, "frame_period": step, "first_frame": found.frames.start}
        self.facts["sequence"] = f"{len(found.frames)}, from frame {found.frames.start} on, read as {found.format}"

    def _raw(self, frames: slice) -> tuple[Tracks, Tensor | None]:
        tracks, force = self._found.read(self._found.frames[frames])
        tracks = Tracks(tracks.numbers, tracks.frames - self._found.frames.start, self._scale * tracks.positions)
        return tracks, None if force is None else self._scale * force

    def read(self, frames: range, volume: Volume) -> tuple[Tracks, Tensor | None]:
        """See `TrackSource`."""
        raw, force = self._raw(slice(max(frames.start - MARGIN, 0), frames.stop + MARGIN))
        rows = volume.grown(_BEYOND * float(volume.size.max())).contains(raw.positions).nonzero()[:, 0]
        if len(rows) < len(raw):
            doubt(f"{self.path}: some positions lie far from all others, and are left out")
        rows = rows[raw[rows].lengths() > 1]  # a single position says nothing of motion
        if not len(rows):
            return raw[rows], None
        with naming(self.path):
            tracks = smooth_tracks(raw := raw[rows], self.dt)
        kept = (tracks.frames >= frames.start) & (tracks.frames < frames.stop) & volume.contains(tracks.positions)
        return tracks[kept], None if force is None else _filled(force[rows], Layout.of(raw).rows, len(tracks))[kept]

    def survey(self) -> tuple[Volume, dict[int, int]]:
        """See `TrackSource`."""
        tracks = self._raw(slice(None, None, math.ceil(len(self._found.frames) / _SURVEYED)))[0]
        frames, counts = tracks.frames.unique(return_counts=True)
        with naming(self.path):
            volume = bounding_box(tracks.positions, self.unit)
        return volume, dict(zip(frames.tolist(), counts.tolist(), strict=True))


def _filled(values: Tensor, rows: Tensor, count: int) -> Tensor:
    """(count, 3) with `values` (R, 3) at their `rows` (R,), and straight lines across the gaps in a track."""
    rows, order = rows.sort()
    columns = [np.interp(np.arange(count), rows.numpy(), column) for column in values[order].numpy().T]
    return torch.from_numpy(np.stack(columns, 1))
