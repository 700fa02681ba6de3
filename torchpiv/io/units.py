"""Units of length and of time."""

import re

from torchpiv.errors import InputError

_MILLIMETRES = {
    "km": 1e6,
    "m": 1e3,
    "dm": 100.0,
    "cm": 10.0,
    "mm": 1.0,
    "um": 1e-3,
    "nm": 1e-6,
    "in": 25.4,
    "ft": 304.8,
}
_PREFIXES = {"": "m", "kilo": "km", "deci": "dm", "centi": "cm", "milli": "mm", "micro": "um", "nano": "nm"}
_NAMES = {prefix + word: unit for prefix, unit in _PREFIXES.items() for word in ("meter", "metre")}
_NAMES |= {"\u00b5m": "um", "\u03bcm": "um", "micron": "um", "inch": "in", "inche": "in", "foot": "ft", "feet": "ft"}
_NAMES |= {"px": "px", "pix": "px", "pixel": "px", "vox": "voxel", "voxel": "voxel"}
_SECONDS = {"": 1.0, "m": 1e-3, "milli": 1e-3, "n": 1e-9, "nano": 1e-9}
_SECONDS |= dict.fromkeys(("u", "\u00b5", "\u03bc", "micro"), 1e-6)


def seconds(text: str) -> float | None:
    """How many seconds the unit that `text` names has, such as 0.001 for "ms"; None if it names none of time."""
    text = text.strip().lower()
    if found := re.fullmatch(r"(\w*?)(?:s|secs?|seconds?)", text):
        return _SECONDS.get(found[1])
    return {"min": 60.0, "h": 3600.0}.get(text)


def symbol(text: str) -> str:
    """The usual symbol of the unit that `text` names, such as "um" for "Microns"; empty if it names none."""
    text = text.strip().lower()
    return text if text in _MILLIMETRES else _NAMES.get(text.removesuffix("s"), "")


def factor(source: str, target: str) -> float:
    """What turns lengths in `source` into lengths in `target`. An empty unit is taken to be the other."""
    if not source or not target or (symbol(source) or source) == (symbol(target) or target):
        return 1.0
    if {symbol(source), symbol(target)} == {"px", "voxel"}:
        return 1.0
    if symbol(source) not in _MILLIMETRES or symbol(target) not in _MILLIMETRES:
        raise InputError(f"lengths in {source} cannot be converted to {target}; use m, cm, mm, um or in throughout")
    return _MILLIMETRES[symbol(source)] / _MILLIMETRES[symbol(target)]
