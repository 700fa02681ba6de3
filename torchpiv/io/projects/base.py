"""What is known about a recording before it has an experiment file."""

from dataclasses import dataclass, field
from pathlib import Path


@dataclass
class Project:
    """What a project's files say, or what was guessed where they are silent. Empty or None means unknown.

    Attributes:
        source: The project's main file.
        count: The number of cameras.
        calibrations: Each camera's file, and its position there from 0 if that holds several.
        sequences: Each camera's image files in time order. One alone is a sensor that all views share.
        pages: Each camera's pages in a file, or in each buffer of a set, that all cameras share.
        tiles: Each camera's part of such a sensor, counted along rows from the top left.
        ranges: The volume's limits along x, y and z.
        dt: Seconds between frames.
        double_frame: Whether frames come in separate pairs.
        stacked: Whether each image holds a pair, one frame above the other.
        doubts: For a key of the experiment file, the reasons to check it.
    """

    source: Path | None = None
    count: int | None = None
    calibrations: list[tuple[Path, int | None]] = field(default_factory=list)
    sequences: list[list[Path]] = field(default_factory=list)
    pages: list[list[int]] = field(default_factory=list)
    tiles: list[int] = field(default_factory=list)
    ranges: tuple[list[float] | None, ...] = (None, None, None)
    dt: float | None = None
    double_frame: bool = False
    stacked: bool = False
    doubts: dict[str, list[str]] = field(default_factory=dict)

    def doubt(self, key: str, reason: str) -> None:
        """Have the lines of `key` marked CHECK."""
        if reason not in self.doubts.setdefault(key, []):
            self.doubts[key].append(reason)

    def pages_of(self, camera: int) -> slice:
        """The pages of the camera at this position."""
        if not self.pages:
            return slice(None)
        first, last = self.pages[camera][0], self.pages[camera][-1]
        return slice(first, last + 1, max(last - first, 1))

    def all_found(self, key: str, names: list[str], found: list[Path | None] | list[list[Path]]) -> bool:
        """Whether something was `found` for each of the `names` that the project gives for `key`."""
        missing = [name for name, entry in zip(names, found, strict=True) if not entry]
        if missing and self.source:
            self.doubt(key, f"{self.source.name} names {missing[0]}, which was not found")
        return bool(names) and not missing

    def name_calibrations(self, names: list[str], files: list[Path | None]) -> None:
        """Take the `files` found for `names`, one for each camera, if none is missing."""
        if self.all_found("calibration", names, files):
            self.calibrations = [(file, None) for file in files if file]

    def limit(self, values: list[float]) -> None:
        """Take the volume from its limits in the order xmin, xmax, ymin, ymax, zmin, zmax."""
        self.ranges = tuple(sorted(values[k : k + 2]) for k in (0, 2, 4))
