"""Which program wrote the tracks in a file or a folder, and which files belong to them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from torchpiv.errors import InputError, collecting
from torchpiv.io.images.files import is_image
from torchpiv.io.tracks import archives, davis, openptv, proptv, tables, tecplot
from torchpiv.io.tracks.pieces import Contents, NoInstantsError, families
from torchpiv.io.tracks.spans import head

_Reader = Callable[[Sequence[Path]], Contents]
_BY_MARK: dict[bytes, _Reader] = {archives.MARK: archives.read, proptv.MARK: proptv.read}
_RUNS = (tables.of_openlpt, openptv.find, proptv.find)
_BINARY_TECPLOT = (b"#!TD", b"#!SZ")
_LISTED = 4


def _reader(path: Path) -> _Reader:
    with path.open("rb") as file:
        mark = file.read(4)
    if mark in _BY_MARK:
        return _BY_MARK[mark]
    if mark in _BINARY_TECPLOT:
        raise InputError(f"{path}: is one of Tecplot's binary files; export the tracks as ASCII, to a .dat file")
    text = head(path)
    if davis.MARK in text:
        return davis.read
    if is_image(path):
        raise InputError(f"{path}: holds images, not tracks; make those with `torchpiv track`")
    return tecplot.read if tecplot.has_zones(text) else openptv.read if openptv.is_linked(path, text) else tables.read


def _holds_tracks(family: list[Path]) -> bool:
    with suppress(InputError, OSError), collecting([]):
        return bool(_reader(family[0])(family[:2]).pieces)
    return False


def _in_folder(folder: Path) -> list[Path]:
    """The files of the one film in `folder`, or of the one run of a known program up to two levels below it."""
    places = [folder, *(path for depth in ("[!.]*/", "[!.]*/[!.]*/") for path in sorted(folder.glob(depth)))]
    options = [files for place in places for find in _RUNS if (files := find(place))]
    if not options:
        found = families(folder)
        options = found if len(found) == 1 else list(filter(_holds_tracks, found))
        whole = (archives.read, davis.read, proptv.read)  # each such file is a film of its own
        options = [part for own in options for part in ([[f] for f in own] if _reader(own[0]) in whole else [own])]
    if not options:
        raise InputError(f"{folder}: holds no tracks of a known format; name their file to learn why it is not read")
    if len(options) > 1:
        listed = ", ".join(files[0].relative_to(folder).as_posix() for files in options[:_LISTED])
        raise InputError(f"{folder}: holds several sets of tracks ({listed}); name the file or the folder of one")
    return options[0]


def _is_one_instant(contents: Contents) -> bool:
    """Whether all rows are of one frame, judged by the first piece and the last."""
    ends = [*contents.pieces[:1], *contents.pieces[1:][-1:]]
    return len({value for piece in ends for value in (piece.instants or piece.load().instants).main.tolist()}) < 2


def recognise(path: Path) -> Contents:
    """The film at `path`. A file that holds one frame stands for all that are named like it."""
    if path.is_dir():
        beside = path.parent / f"{path.name}.set"
        files = [beside] if beside.is_file() else _in_folder(path)
        return _reader(files[0])(files)
    read = _reader(path)
    family = next((own for own in families(path.parent) if path in own), [path])
    if len(family) == 1 or read not in (tables.read, tecplot.read, openptv.read):
        return read([path])
    with suppress(NoInstantsError):
        contents = read([path])
        if contents.format == "OpenLPT" or not _is_one_instant(contents):
            return contents
    return read(family)
