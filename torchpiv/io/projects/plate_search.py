"""Finding the pictures of a calibration plate in a folder, and what their names say of camera and Z."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from torchpiv.errors import InputError
from torchpiv.io.images.files import count_pages, is_image, read_image
from torchpiv.io.images.names import CAMERA_WORD
from torchpiv.io.paths import natural_key
from torchpiv.io.projects.naming import MAX_CAMERAS, SIDES, template
from torchpiv.io.tables import read_table
from torchpiv.io.units import factor

_MOST_PICTURES = 100 * MAX_CAMERAS  # a family with more is a recording, whatever is behind its particles
_MOST_UNSEEN = 15 * MAX_CAMERAS  # likewise, if only its names speak for a plate
_MOST_LOOKS = 64  # families, or folders of one, that are looked into
_FEWEST_MARKS, _MOST_BYTES = 8, 1_000_000  # of a list of a target's marks
_SUGGESTIVE = re.compile(r"(?<![a-z])(calib|kalib|cal(?![a-z])|calblock|target|plate|checker|chess|charuco)")
_NOT_PICTURES = re.compile(r"mask|backg|(?<![a-z])(bg|out|result)")
_NUMBER = r"(?P<sign>[-+]+|(?:minus|neg|plus|pos|m|p)_?)?(?P<value>\d{1,9}(?:[.,p]\d{1,9})?)"
_UNIT = r"[ _]?(?P<unit>mm|cm|um)(?![a-z])"
_Z = re.compile(rf"(?<![a-z])z[_= ]?{_NUMBER}(?:{_UNIT})?")
_LENGTH = re.compile(rf"(?:(?<![a-z])|(?=[-+\d])){_NUMBER}{_UNIT}")
_CAMERAS = (
    re.compile(rf"{CAMERA_WORD}(\d{{1,9}})"),
    re.compile(rf"(?<![a-z])(?:cam(?:era)?[-_ ]?([a-l])|({SIDES}))(?![a-z])"),
)


class PlatePictures(NamedTuple):
    """Pictures of a plate. Paths are relative to the folder that was searched.

    Attributes:
        cameras: Each camera's, by ascending Z if that is known.
        labels: What tells each camera from the others in their names.
        z: Of each of those pictures, or None if the names do not say.
        unit: Of `z`, if the names state it.
        marks: A table that seems to list the target's marks.
        files: All pictures of a plate, also those that are not used.
        doubts: For a key of the plate's file, the reasons to check it.
    """

    cameras: list[list[Path]]
    labels: list[str]
    z: list[list[float]] | None
    unit: str
    marks: Path | None
    files: set[Path]
    doubts: dict[str, list[str]]

    @property
    def may_be_recording(self) -> bool:
        """Whether only their look speaks for a plate, which a grid behind particles would have too."""
        return not self.z and len(self.cameras[0]) > 1 and not _SUGGESTIVE.search(template(self.cameras[0][0]))


def _grouped(files: Iterable[Path], key: Callable[[Path], str]) -> dict[str, list[Path]]:
    groups = defaultdict(list)
    for file in files:
        groups[key(file)].append(file)
    return {name: groups[name] for name in sorted(groups, key=lambda name: natural_key(Path(name)))}


def _votes(folder: Path, files: list[Path]) -> list[bool]:
    """Whether the first, the middle and the last of `files` show a plate. Films and damaged files have no say."""
    from torchpiv.plates import shows_plate  # its imports would slow every start

    votes = []
    for file in dict.fromkeys(files[k] for k in (0, len(files) // 2, -1)):
        with suppress(InputError):
            votes += [shows_plate(read_image(folder / file))] if count_pages(folder / file) <= 2 else []
    return votes


def _showing(folder: Path, family: list[Path]) -> list[Path]:
    """Those of a family that show a plate. Numbered folders may hold the plate in one and particles in the next."""
    votes = _votes(folder, family)
    if not any(votes) or all(votes) or _SUGGESTIVE.search(template(family[0])):
        return family if any(votes) else []
    parts = list(_grouped(family, lambda file: str(file.parent)).values())[:_MOST_LOOKS]
    return [file for part in parts if 2 * sum(own := _votes(folder, part)) > len(own) for file in part]


def _last(pattern: re.Pattern[str], names: dict[Path, str]) -> dict[Path, re.Match[str]]:
    return {file: matches[-1] for file, name in names.items() if (matches := [*pattern.finditer(name)])}


def _heights(files: list[Path], doubts: dict[str, list[str]]) -> tuple[dict[Path, float], dict[Path, str], str]:
    """The Z in each name that has one, every name without that, and the unit that they state."""
    names = {file: re.sub(r"\.[a-z]\w*$", "", file.as_posix().lower()) for file in files}
    lengths = _last(_LENGTH, names)  # one that is the same in all names describes the plate
    found = _last(_Z, names) or (lengths if len({own[0] for own in lengths.values()}) > 1 else {})
    # A hyphen before every number only parts it from the word before.
    parting = all(
        (own["sign"] or "").startswith("-") and own.string[: own.start("sign")][-1:].isalnum() for own in found.values()
    )
    if found and parting:
        doubts["z"].append("the hyphen before all of them is not taken for a minus sign")
    unit, heights = next((own["unit"] for own in found.values() if own["unit"]), ""), {}
    for file, own in found.items():
        negative = (own["sign"] or "")[parting:].startswith(("-", "m", "n"))
        value = float(re.sub("[,p]", ".", own["value"])) * factor(own["unit"] or unit, unit)
        heights[file] = round(0.0 - value if negative else value, 9)
        names[file] = f"{own.string[: own.start()]}@{own.string[own.end() :]}"
    return heights, names, unit


def _labels(names: dict[Path, str], placed: bool, count: int | None) -> tuple[dict[Path, str], dict[Path, str], bool]:
    """Each picture's camera, its name without that, and whether a word says that it is the camera."""
    for pattern in _CAMERAS:
        labels = {file: own[own.lastindex or 0].lstrip("0") or "0" for file, own in _last(pattern, names).items()}
        if len(set(labels.values())) > 1:
            return labels, {file: pattern.sub("@", names[file]) for file in labels}, True
    # Or else one of the numbers is the camera: beside a Z there is no other, and cameras are fewer than poses.
    values = {file: re.findall(r"\d+", name) for file, name in names.items()}
    columns = [own for own in zip(*values.values(), strict=False) if 1 < len(set(own)) <= MAX_CAMERAS]
    if columns:
        best = min(columns, key=lambda own: (len(set(own)) != count, len(set(own))))
        return {file: own.lstrip("0") or "0" for file, own in zip(names, best, strict=True)}, names, False
    labels = {file: name if placed else name.rpartition("/")[0] or name for file, name in names.items()}
    return labels, dict.fromkeys(names, ""), False


def _listed_marks(folder: Path, families: list[list[Path]], pictures: set[Path]) -> Path | None:
    """A table of three columns that is named like a target, or lies beside its pictures."""
    places = {file.parent for file in pictures}
    for file, *others in families:
        near = file.parent in places or _SUGGESTIVE.search(file.name.lower())
        if near and not others and (folder / file).stat().st_size < _MOST_BYTES and not is_image(folder / file):
            with suppress(InputError):
                table = read_table(folder / file)
                if len(table.rows) >= _FEWEST_MARKS and len(table.numeric) == len(table.rows[0]) == 3:
                    return file
    return None


def _pictures(folder: Path, families: list[list[Path]]) -> list[list[Path]]:
    return [own for own in families if is_image(folder / own[0]) and not _NOT_PICTURES.search(template(own[0]))]


def pictures_of_plate(folder: Path, families: list[list[Path]]) -> set[Path]:
    """The files that show a plate, among the `families` of those below `folder`."""
    options = [own for own in _pictures(folder, families) if len(own) <= _MOST_PICTURES]
    options.sort(key=lambda own: not _SUGGESTIVE.search(template(own[0])))
    return {file for own in options[:_MOST_LOOKS] for file in _showing(folder, own)}


def find_plate(
    folder: Path, families: list[list[Path]], seen: set[Path], count: int | None, needed: bool
) -> PlatePictures | None:
    """The pictures in which a plate was `seen`, sorted for so many cameras if that is known.

    If there are none and a calibration is `needed`, those of the `families` that are named like them will do.
    """
    images, files = _pictures(folder, families), sorted(seen, key=natural_key)
    doubts: dict[str, list[str]] = defaultdict(list)
    named = [own for own in images if len(own) <= _MOST_UNSEEN and _SUGGESTIVE.search(template(own[0]))]
    if not files and needed and len(named) < len(images) and (files := [file for own in named for file in own]):
        doubts["images"].append("named like pictures of a plate, but no regular grid was seen in them")
    if not files:
        return None
    heights, names, unit = _heights(files, doubts)
    labels, rests, sure = _labels({file: names[file] for file in heights or files}, bool(heights), count)
    # Of several calibrations the largest is taken. Pictures of a plate held freely may have any names.
    sessions = _grouped(labels, lambda file: template(Path(rests[file]) if heights else Path(rests[file]).parent))
    used = max(sessions.values(), key=len)
    if unused := set(files) - set(used):
        doubts["images"].append(f"there is also {min(unused).as_posix()}")
    if not sure:
        doubts["images"].append("their camera is a guess from their names")
    cameras = _grouped(used, lambda file: labels[file])
    listed = [sorted(own, key=lambda file: (heights.get(file, 0), natural_key(file))) for own in cameras.values()]
    z = [[heights[file] for file in own] for own in listed] if heights else None
    return PlatePictures(listed, list(cameras), z, unit, _listed_marks(folder, families, set(used)), set(files), doubts)
