"""Tracks in Tecplot's ASCII files, with a zone for each frame or for each track."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpiv.errors import InputError
from torchpiv.io.table import number, with_decimal_point
from torchpiv.io.tecplot_tables import is_tecplot, read_tecplot
from torchpiv.io.tracks.pieces import Contents, Instants, NoInstantsError, Piece, Rows, named_instants
from torchpiv.io.tracks.roles import Roles, no_track_column, roles_of
from torchpiv.io.tracks.spans import Span, head, spans
from torchpiv.io.units import symbol

_START = r'[ \t"]*(?i:zone)\b'
_ZONE, _VALUES = re.compile(f"\n{_START}"), re.compile(r'(?i)\n[ \t"]*(?:[-+]?\.?\d|[-+]?(?:nan|inf)\b)')
_TIME = re.compile(r"(?i)solutiontime[ \t]*=[ \t\"]*([^\s,;\"]+(?:,\d[\de+-]*)?)")
_TITLED_FRAME = re.compile(r'(?i)\bt[ \t]*=[ \t"]*(?:snapshot|frame|(?:time ?)?step)[ _=]*(\d{1,12})\b')
_SIZE = re.compile(r"(?i)\b[ijk][ \t]*=[ \t]*([0-9]{1,12})")
_OWN_TITLE = re.compile(r"tracks, in (\w+) and seconds")


class _Zone(NamedTuple):
    """A zone's `settings` and `data`, and how many `lines` of its span lie above it."""

    settings: str
    data: str
    lines: int


def has_zones(text: str) -> bool:
    """Whether `text` starts a Tecplot file with zones. One without them is an ordinary table."""
    return is_tecplot(text) and bool(_ZONE.search(text))


def _zones(text: str) -> Iterator[_Zone]:
    starts = [found.start() for found in _ZONE.finditer("\n" + text)]
    lines = text.count("\n", 0, starts[0]) if starts else 0
    for start, stop in zip(starts, [*starts[1:], len(text)], strict=False):
        middle = found.start() + 1 if (found := _VALUES.search(text, start, stop)) else stop
        yield _Zone(text[start:middle], text[middle:stop], lines)
        lines += text.count("\n", start, stop)


def _values(top: str, roles: Roles, span: Span, zone: _Zone) -> np.ndarray:
    settings = re.sub(r'"[^"]*"', "", zone.settings)
    sizes = [int(size) for size in _SIZE.findall(settings)]
    if sizes and "block" not in settings.lower():
        values = roles.plain_values(zone.data, "," if "," in zone.data else None)
        if values is not None and len(values) == math.prod(sizes):
            return values
    line = span.line + zone.lines - top.count("\n")
    return roles.values(read_tecplot(span.path, top + zone.settings + zone.data, line))


def _load(top: str, roles: Roles, span: Span, first: int, instants: Instants | None) -> Rows:
    parts = [_values(top, roles, span, zone) for zone in _zones(span.text())]
    counts = list(map(len, parts))
    numbers = np.arange(first, first + len(parts)).repeat(counts)
    return roles.rows(np.concatenate(parts), numbers, instants and instants.repeated(counts))


def _stated(path: Path, zones: list[_Zone], first: int) -> Instants:
    """When `zones` were taken: at their solution times, or else in the frames of their titles or in turn."""
    times = [found[1] for zone in zones if (found := _TIME.search(zone.settings))]
    if not times:
        titles = [_TITLED_FRAME.search(zone.settings) for zone in zones]
        return Instants(np.array([int(title[1]) if title else k for k, title in enumerate(titles, first)], float))
    values = np.array([number(with_decimal_point(time)) for time in times], float)
    if len(times) < len(zones) or not np.isfinite(values).all():
        raise InputError(f"{path}: the SOLUTIONTIME of a zone is missing or is no number; give one to each, or to none")
    return Instants(None, values)


def read(files: Sequence[Path]) -> Contents:
    """One file with all zones, or one for each frame."""
    pieces: list[Piece] = []
    names: dict[Path, Instants] = {}
    unit, seconds, count = "", None, 0
    for path in files:
        if not has_zones(text := head(path)):
            raise InputError(f"{path}: is not a Tecplot file like {files[0].name}; it may be cut short")
        top = _ZONE.split(text, 1)[0] + "\n"
        title = _OWN_TITLE.search(top)
        table = read_tecplot(path, top)._replace(unit=symbol(title[1]) if title else "")
        roles = roles_of(table, unit, dated=bool(_TIME.search(text)))
        if roles.track is None and not roles.timed:
            raise no_track_column(table)
        unit, seconds = roles.unit, roles.seconds or (1.0 if title else None)
        for span in spans(path, _START.encode()):
            if not (zones := list(_zones(span.text()))):
                continue
            if roles.track is None and not count:  # then each zone must be a track
                taken = _load(top, roles, span, 0, None)
                own = taken.instants.main[taken.numbers == 0]
                if len(np.unique(own)) < len(own) or len(zones) == 1:
                    raise no_track_column(table)
            instants = None if roles.timed else _stated(path, zones, count)
            if (
                instants
                and instants.times is None
                and len(zones) == 1
                and span.stop - span.start == path.stat().st_size
            ):
                if len(files) == 1:
                    raise NoInstantsError(f"{path}: holds one frame; give a file with a zone for each, or their folder")
                names = names or named_instants(files)
                instants = names[path]
            pieces.append(Piece(path, partial(_load, top, roles, span, count, instants), instants))
            count += len(zones)
    return Contents("Tecplot", files, pieces, unit, seconds)
