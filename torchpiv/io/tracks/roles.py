"""Which columns of a table, or arrays of an archive, hold a track's number, instant, position and force."""

import hashlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpiv.errors import InputError
from torchpiv.io.columns import positions
from torchpiv.io.table import Table
from torchpiv.io.tracks.pieces import Instants, Rows
from torchpiv.io.units import factor, seconds, symbol

_COUNT = r"(?:s|ids?|no|nr|num|numbers?|index|idx)?"
# Of each kind, the likelier names come first: beside `track`, a column `id` numbers the rows.
TRACK = (
    f"(?:track|traj|trajectory){_COUNT}|trajid|idtrack",
    f"(?:particle|part|tracer){_COUNT}|[pt]id",
    "ids?|label",
)
FRAME = (f"frame{_COUNT}", f"(?:snapshot|timestep|step|image){_COUNT}|time(?:index|idx|point)")
TIME = ("times?|timestamp|solutiontime", "t|positiont|seconds")
_UNIT = re.compile(r"(.+?)\s*(?:[\[({](.*)[\])}]|/(.+))")
_REPEATED = re.compile(r"([\[(](.*)[\])]) \[\2\]$")  # in the heading, and again from a row of units
_SUFFIX = re.compile(r"(.+?)(?:[ _]in)?[ _,.]+(\w+)")
_PER_SECOND_SQUARED = re.compile(r"(\w+?)\s*(?:/\s*s(?:\^?2|\u00b2|\*\*2|/s)|[ *.]s\^?-2)")
_LABEL_BYTES = 6  # of a label's digest, which then is exact as a float64


def _name_and_unit(cell: str) -> tuple[str, str]:
    """A heading's letters and digits in lower case, and the text of its unit."""
    name, unit = _REPEATED.sub(r"\1", cell.strip()[:200]), ""
    if found := _UNIT.fullmatch(name):
        name, unit = found[1], (found[2] or found[3] or "").removeprefix("in ").strip()
    elif (found := _SUFFIX.fullmatch(name)) and seconds(found[2]):
        name, unit = found[1], found[2]
    return re.sub(r"[\W_]", "", name.lower()), unit


def find(path: Path, header: Sequence[str], patterns: Sequence[str]) -> int | None:
    """The place in `header` of the name that fits the earliest of `patterns`."""
    names = [_name_and_unit(cell)[0] for cell in header]
    for pattern in patterns:
        places = [k for k, name in enumerate(names) if re.fullmatch(pattern, name)]
        if len(places) > 1:
            raise InputError(f"{path}: has both {header[places[0]]!r} and {header[places[1]]!r}; remove or rename one")
        if places:
            return places[0]
    return None


def find_force(path: Path, header: Sequence[str]) -> list[int | None]:
    """The place of each of the force's three components. One that is not given is zero."""
    return [find(path, header, [f"f{axis}|force{axis}"]) for axis in "xyz"]


def find_positions(path: Path, names: Sequence[str]) -> list[int]:
    """The places of x, y and z among `names`."""
    options = positions(names)
    if len(options) == 1:
        return options[0]
    if not options and positions([*names, *(re.sub("y", "z", re.sub("Y", "Z", n)) for n in names if "y" in n.lower())]):
        raise InputError(f"{path}: has x and y but no z; planar tracks cannot be used, so give three-dimensional ones")
    raise InputError(f"{path}: needs one each of x, y and z, but has {', '.join(names)[:200]}; name them so")


def _force_scale(path: Path, cell: str, unit: str) -> float:
    """What turns the values under the heading `cell` into `unit` a second squared."""
    own = _name_and_unit(cell)[1].lower().replace("n/kg", "m/s2")
    if not own.strip("-"):
        return 1.0
    if not ((found := _PER_SECOND_SQUARED.fullmatch(own)) and symbol(found[1])):
        raise InputError(f"{path}: {cell!r} must be a force on each unit of mass, such as m/s^2; divide it by the mass")
    if not unit:
        raise InputError(f"{path}: {cell!r} has a unit, but the positions have none; name them like x [mm]")
    try:
        return factor(found[1], unit)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


class Roles(NamedTuple):
    """The columns of a table of tracks, counted from 0.

    Attributes:
        width: How many it has.
        track: Of the tracks' numbers or labels.
        frame: Of the frames.
        time: Of the times.
        position: Of x, y and z.
        scales: What turns those into `unit`.
        unit: Of length, if one is stated.
        seconds: In a unit of the times, if that is stated.
        force: Each given component's axis, column, and what turns it into `unit` a second squared.
        labelled: Whether tracks have names, not numbers.
    """

    width: int
    track: int | None
    frame: int | None
    time: int | None
    position: Sequence[int]
    scales: Sequence[float] = (1.0, 1.0, 1.0)
    unit: str = ""
    seconds: float | None = None
    force: Sequence[tuple[int, int, float]] = ()
    labelled: bool = False

    @property
    def timed(self) -> bool:
        """Whether each row says when it was taken."""
        return self.frame is not None or self.time is not None

    @property
    def _counters(self) -> list[int]:
        return [k for k in (None if self.labelled else self.track, self.frame, self.time) if k is not None]

    @property
    def _measured(self) -> list[int]:
        return [*self.position, *(column for _, column, _ in self.force)]

    def plain_values(self, text: str, separator: str | None) -> np.ndarray | None:
        """The values (R, width) of `text` if it holds nothing but rows of numbers, which are quick to read."""
        if self.labelled or not text.strip():
            return None
        try:
            values = np.loadtxt(text.split("\n"), delimiter=separator, comments=None, ndmin=2)
        except ValueError:
            return None
        fits = values.shape[1] == self.width and np.isfinite(values[:, self._counters + self._measured]).all()
        return values if fits else None

    def values(self, table: Table) -> np.ndarray:
        """The values (R, width) of any table, with zeros in the columns that have no role."""
        values = np.zeros((len(table.rows), self.width))
        if table.rows and len(table.rows[0]) != self.width:
            raise InputError(
                f"{table.path}: line {table.lines[0]} has {len(table.rows[0])} values where {self.width} are expected; "
                "correct or remove it"
            )
        values[:, self._counters] = table.numbers(self._counters)
        values[:, self.position] = table.numbers(self.position, gaps=True)
        present = np.flatnonzero(~np.isnan(values[:, self.position[0]]))
        if forces := [column for _, column, _ in self.force]:
            rest = table._replace(rows=[table.rows[k] for k in present], lines=[table.lines[k] for k in present])
            values[present[:, None], forces] = rest.numbers(forces)
        if self.labelled and self.track is not None:
            digests = (hashlib.sha256(row[self.track].strip().encode()).digest() for row in table.rows)
            values[:, self.track] = [int.from_bytes(digest[:_LABEL_BYTES]) for digest in digests]
        return values

    def rows(self, values: np.ndarray, number: int | np.ndarray, instants: Instants | None) -> Rows:
        """The rows with these `values`. `number` and `instants` stand in for columns that the table lacks."""
        numbers = np.broadcast_to(number, len(values)) if self.track is None else values[:, self.track]
        if instants is None:
            instants = Instants(*(None if k is None else values[:, k] for k in (self.frame, self.time)))
        force = np.zeros((len(values), 3 if self.force else 0))
        for axis, column, scale in self.force:
            force[:, axis] = values[:, column] * scale
        return Rows(numbers, instants, values[:, self.position] * self.scales, force if self.force else None)


def roles_of(table: Table, unit: str = "", dated: bool = False) -> Roles:
    """The roles that the header of `table` gives. Lengths are converted to `unit`, if that is given.

    A table is `dated` if something other than its columns says when its rows were taken.
    """
    path, header = table.path, table.header or []
    position = find_positions(path, table.names)
    track, frame = find(path, header, TRACK), find(path, header, FRAME)
    # A bare T is as often a temperature.
    time = find(path, ["" if cell == "T" and (dated or frame is not None) else cell for cell in header], TIME)
    stated = _name_and_unit(header[time])[1] if time is not None else ""
    if stated.lower() in ("frame", "frames"):
        frame, time, stated = time if frame is None else frame, None, ""
    if stated.strip("-") and not seconds(stated):
        raise InputError(f"{path}: the unit of its times, {stated!r}, is not known; use s, ms or us")
    scales, unit = table.scales(position, unit)
    force = [
        (a, k, _force_scale(path, header[k], unit)) for a, k in enumerate(find_force(path, header)) if k is not None
    ]
    labelled = track is not None and bool(table.rows) and track not in table.numeric
    return Roles(len(header), track, frame, time, position, scales, unit, seconds(stated), force, labelled)


def no_track_column(table: Table) -> InputError:
    """The error for a table of particles that are not linked."""
    return InputError(
        f"{table.path}: none of its columns ({', '.join(table.header or [])[:200]}) says which track a row belongs "
        "to; name that one `track`. For particles that are not linked, use `torchpiv flow`"
    )
