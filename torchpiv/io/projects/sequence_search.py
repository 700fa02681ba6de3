"""Finding each camera's images in a folder that nobody has described."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torchpiv.errors import InputError
from torchpiv.io.images.files import count_pages, is_image
from torchpiv.io.images.names import CAMERA_WORD
from torchpiv.io.projects.naming import MAX_CAMERAS, SIDES, numbers, template, varying

_NOT_RECORDED = r"(?<![a-z])(calib|mask|backg|target|plate|marker|result|output|processed|(cal|bg|res|out)(?![a-z]))"
_LOSSY = (".jpg", ".jpeg", ".mp4", ".avi", ".mov")  # often previews of a recording beside them


class Sequences(NamedTuple):
    """One reading of a folder.

    Attributes:
        files: Each camera's images in time order. One list alone may be a sensor that all views share.
        paired: Whether the names say that frames come in pairs.
        evidence: That the lists are cameras: 2 if a word says so, 1 if they have their own folders, else 0.
    """

    files: list[list[Path]]
    paired: bool
    evidence: int


def _alike(families: list[list[Path]]) -> Iterator[dict[str, list[Path]]]:
    """Sets of families whose names differ in one word, each under that word."""
    groups: dict[str, dict[str, list[Path]]] = defaultdict(dict)
    for family in families:
        name = template(family[0])
        for word in dict.fromkeys(re.findall(r"[a-z]+", name.removesuffix(family[0].suffix.lower()))):
            groups[re.sub(rf"(?<![a-z]){word}(?![a-z])", "@", name)][word] = family
    return (dict(sorted(group.items())) for group in groups.values() if len(group) > 1)


def _with_pairs(families: list[list[Path]]) -> list[tuple[list[Path], bool]]:
    """The families, those of a and b frames joined in turns, and whether they were."""
    joined, used = [], set()
    for group in _alike(families):
        (a, firsts), (b, seconds), *others = group.items()
        if not others and (a[-1], a[:-1] + "b") == ("a", b) and not re.fullmatch(CAMERA_WORD, a[:-1]):
            partners = {numbers(file): file for file in seconds}
            if files := [f for file in firsts if numbers(file) in partners for f in (file, partners[numbers(file)])]:
                joined.append((files, True))
                used |= {firsts[0], seconds[0]}
    return joined + [(family, False) for family in families if family[0] not in used]


def _one_run(files: list[Path], paired: bool) -> tuple[list[Path], bool]:
    """One camera's first run, if numbered folders hold several; and whether it is in pairs, by letter or number."""
    step = 2 if paired else 1
    own = [k for k in range(0, len(files), step) if files[k].parent == files[0].parent]
    if len(own) > 2:
        files = [file for k in own for file in files[k : k + step]]
    places = varying(files)
    if not paired and len({tuple(numbers(file)[k] for k in places[:-1]) for file in files}) * 2 == len(files) > 2:
        paired = len({numbers(file)[places[-1]] for file in files}) == 2
    return files, paired


def _reading(groups: list[list[Path]], paired: bool, evidence: int) -> Sequences:
    runs = [_one_run(files, paired) for files in groups]
    return Sequences([files for files, _ in runs], all(pairs for _, pairs in runs), evidence)


def _readings(families: list[list[Path]]) -> Iterator[Sequences]:
    joined = _with_pairs(families)
    for family, paired in joined:  # one of the numbers in the names counts the cameras
        before, parsed = template(family[0]).split("#"), [numbers(file) for file in family]
        for place in varying(family):
            groups = defaultdict(list)
            for file, values in zip(family, parsed, strict=True):
                groups[values[place]].append(file)
            if len(groups) <= MAX_CAMERAS:
                evidence = (
                    2 if re.search(CAMERA_WORD + "$", before[place]) else int("/" in "".join(before[place + 1 :]))
                )
                yield _reading([groups[number] for number in sorted(groups)], paired, evidence)
        yield _reading([family], paired, 0)
    for paired in (True, False):  # or words do, as in left/ and right/
        members = [family for family, pairs in joined if pairs] if paired else families
        for group in _alike(members):
            named = all(re.fullmatch(f"(?:{CAMERA_WORD})?(?:{SIDES})|{CAMERA_WORD}[a-z]", word) for word in group)
            apart = len({family[0].parent for family in group.values()}) > 1
            if len({len(family) for family in group.values()}) == 1 or named:
                yield _reading(list(group.values()), paired, 2 if named else int(apart))
    for length in sorted({len(family) for family in families}):  # or nothing but their equal lengths
        yield _reading([family for family in families if len(family) == length], False, -1)


def _pages(path: Path) -> int:
    try:
        return count_pages(path)
    except InputError:
        return 1


def find_sequences(folder: Path, families: list[list[Path]], cameras: int | None) -> list[Sequences]:
    """The ways to read the `families` of files below `folder` as a recording of so many `cameras`, likeliest first."""

    def merit(option: Sequences) -> tuple[int, ...]:
        count, name = len(option.files), template(option.files[0][0])
        recorded = not any(re.search(_NOT_RECORDED, template(files[0])) for files in option.files)
        fits = count == cameras if cameras else 1 < count <= MAX_CAMERAS
        length = min(map(len, option.files))
        length = length if length > 1 else _pages(folder / option.files[0][0])
        named = option.evidence == 2
        plausible = fits or named
        return (
            plausible or length > 1,
            recorded,
            plausible,
            length > 1,
            named,
            fits,
            option.evidence,
            length,
            "raw" in name,
            not name.endswith(_LOSSY),
        )

    options = _readings([family for family in families if is_image(folder / family[0])])
    distinct = {tuple(map(tuple, option.files)): option for option in sorted(options, key=merit)}
    return sorted(distinct.values(), key=merit, reverse=True)
