"""What the header of a table says: which columns are positions, and in what unit."""

import re
from collections.abc import Sequence

from torchpiv.io.units import symbol

_BRACKETED = re.compile(r"(.+?)[ _]?[\[({/]([^\[\](){}]*)[\])}]?")
_TRAILING = re.compile(r"(.+?)(?:[ _]in)?[ _,.]+([^\W\d_]+)")
_POSITION = r"pos|world|coord|cent|loc|point|obj|real|phys|glob"
_OTHER = r"[vuadfjnes]|.*(vel|acc|force|err|std|sig|var|norm|disp|delta|size|vort|res|unc|rms).*"
_NUMBERED = re.compile(rf"(?i)(?:x|(?:{_POSITION})[a-z]*)[\W_]*([01])\W?")


def name_and_unit(cell: str) -> tuple[str, str]:
    """Such as "x" and "mm" from `x [mm]`, `x/mm` or `x_mm`. The unit is empty unless it is one of length."""
    cell = cell.strip()[:200]
    if (found := _BRACKETED.fullmatch(cell)) and not re.fullmatch(r"(?i)[xyz]|\d", found[2]):
        return found[1].strip(), symbol(found[2].removeprefix("in "))
    if (found := _TRAILING.fullmatch(cell)) and symbol(found[2]):
        return found[1], symbol(found[2])
    return cell, ""


def _triples(names: Sequence[str]) -> dict[tuple[int, ...], str]:
    """The columns whose names differ only in x, y and z, or in a count, with what else their names say."""
    found = {}
    places = {name: k for k, name in enumerate(names)}
    for name in names:
        options = [(m.start(), "xyz" if m[0] == "x" else "XYZ") for m in re.finditer("[xX]", name)]
        if count := _NUMBERED.fullmatch(name):
            options.append((count.start(1), "012" if count[1] == "0" else "123"))
        for at, axes in options:
            triple = [name[:at] + axis + name[at + 1 :] for axis in axes]
            if all(member in places and names.count(member) == 1 for member in triple):
                found[tuple(places[member] for member in triple)] = name[:at] + name[at + 1 :]
    return found


def positions(names: Sequence[str]) -> list[list[int]]:
    """The columns of x, y and z, as in `Position X` or `WorldX`; several sets if nothing says which is meant."""
    ranked: dict[int, list[list[int]]] = {}
    for columns, rest in (_triples(names) or _triples([name.lower() for name in names])).items():
        words = re.sub(r"[\W\d_]", "", rest.lower())
        if not re.fullmatch(_OTHER, words):
            ranked.setdefault(0 if not rest else 1 if re.search(_POSITION, words) else 2, []).append(list(columns))
    return ranked[min(ranked)] if ranked else []
