"""Tracks in tables of text: any with a header, MyPTV's without one, and the files of an OpenLPT run."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpiv.errors import InputError, doubt
from torchpiv.io.paths import natural_key
from torchpiv.io.table import Table
from torchpiv.io.tables import parse_table
from torchpiv.io.tracks.pieces import Contents, Instants, NoInstantsError, Piece, Rows, named_instants
from torchpiv.io.tracks.roles import Roles, no_track_column, roles_of
from torchpiv.io.tracks.spans import Span, head, spans

_OPENLPT_FILE = re.compile(r"(LongTrackActive|LongTrackInactive|ExitTrack)_(\d+)\.csv")
_OPENLPT_HEADER = ["TrackID", "FrameID", "WorldX", "WorldY", "WorldZ"]
_MYPTV_LEAST, _MYPTV_SMOOTHED = 8, 11  # columns: with two cameras' blobs; with velocity and acceleration


class _TableLayout(NamedTuple):
    """How one file is read.

    Attributes:
        top: Its lines above the first row.
        roles: Of its columns.
        separator: Of its cells; None for spaces.
        place: Its position among the files, which is its track's number if it holds only one.
        apart: By how much its tracks' numbers are spread, if each file counts its own from 0; else 0.
        instant: What its name says, if its rows do not.
    """

    top: str
    roles: Roles
    separator: str | None
    place: int
    apart: int
    instant: Instants | None


def _load(layout: _TableLayout, span: Span) -> Rows:
    roles, above = layout.roles, layout.top.count("\n")
    text, line = (span.text(), span.line - above) if span.start else (span.text()[len(layout.top) :], 1)
    pointed = text.replace(",", ".") if layout.separator != "," and "." not in text else text
    values = roles.plain_values(pointed, layout.separator)
    if values is None:
        blank = not (layout.top + text).strip()
        values = np.zeros((0, roles.width)) if blank else roles.values(parse_table(span.path, layout.top + text, line))
    rows = roles.rows(values, layout.place, layout.instant and layout.instant.repeated(len(values)))
    return rows._replace(numbers=rows.numbers * layout.apart + layout.place) if layout.apart else rows


def _myptv(table: Table) -> Roles:
    """MyPTV's rows: a number, a position, either each camera's blob and an error or two derivatives, and a frame."""
    width = len(table.rows[0]) if table.rows else 0
    if width >= _MYPTV_LEAST and len(table.numeric) == width:
        whole = (table.numbers(range(width)) % 1 == 0).all(0)
        if whole[0] and whole[-1] and not whole[1] and (width == _MYPTV_SMOOTHED or whole[4:-2].all()):
            return Roles(width, 0, width - 1, None, (1, 2, 3))
    raise InputError(
        f"{table.path}: has no header, and is none of the formats of tracks that are known; if it is a table, add a "
        "first line that names its columns, such as track,frame,x,y,z"
    )


def _layout(path: Path, unit: str, alone: bool) -> tuple[Table, str, Roles]:
    """A file's first rows, the text above them, and the roles of its columns."""
    text = head(path)
    table = parse_table(path, text)
    roles = roles_of(table, unit, dated=not alone) if table.header else _myptv(table)
    if roles.track is None and (alone or not roles.timed or _one_instant(table, roles)):
        raise no_track_column(table)
    if not roles.timed:
        repeated = len({row[roles.track or 0] for row in table.rows}) < len(table.rows) / 2
        if alone or repeated:
            raise (InputError if repeated else NoInstantsError)(
                f"{path}: none of its columns ({', '.join(table.header or [])[:200]}) says when a row was taken; name "
                "that one `frame`, or `time` if it holds seconds"
            )
    top = "".join(f"{line}\n" for line in text.split("\n")[: table.lines[0] - 1]) if table.rows else text
    return table, top, roles


def _one_instant(table: Table, roles: Roles) -> bool:
    column = roles.time if roles.frame is None else roles.frame
    return len(table.rows) > 1 and len({row[column or 0] for row in table.rows}) == 1


def read(files: Sequence[Path]) -> Contents:
    """One table, or several that each hold some frames or one track."""
    pieces: list[Piece] = []
    names: dict[Path, Instants] = {}
    first: Roles | None = None
    for place, path in enumerate(files):
        table, top, roles = _layout(path, first.unit if first else "", len(files) == 1)
        openlpt, first = table.names[:5] == _OPENLPT_HEADER, first or roles
        if roles.seconds != first.seconds:
            raise InputError(f"{path}: its times are in another unit than those of {files[0].name}; use one")
        names = names or ({} if roles.timed else named_instants(files))
        layout = _TableLayout(
            top, roles, table.separator, place, len(files) * openlpt, None if roles.timed else names[path]
        )
        pieces += [Piece(path, partial(_load, layout, span), layout.instant) for span in spans(path)]
    assert first is not None
    if openlpt and len(files) == 1 and files[0] in (run := of_openlpt(files[0].parent)) and len(run) > 1:
        doubt(f"{files[0]}: holds only some of the tracks of its run; name its folder to use them all")
    name = "OpenLPT" if openlpt else "table" if table.header else "MyPTV"
    return Contents(name, files, pieces, first.unit or "mm" * openlpt, first.seconds)


def of_openlpt(folder: Path) -> list[Path]:
    """The long tracks of an OpenLPT run in `folder`: all that have ended, and those still alive at its last save."""
    if folder.name == "InitialTrack":  # they go on in ConvergeTrack
        return []
    files = sorted((path for path in folder.glob("*Track*.csv") if _OPENLPT_FILE.fullmatch(path.name)), key=natural_key)
    alive = [path for path in files if path.name.startswith("LongTrackActive")]
    return [*alive[-1:], *(path for path in files if path not in alive)]
