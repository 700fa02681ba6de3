"""XML files, read with errors that say what was expected where."""

import math
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from torchpiv.errors import InputError

_LINE = " line"  # no attribute of a file can have a space in its name


def parse_xml(text: str) -> Element:
    """The elements of a document, with their attributes and without their text."""
    builder, parser = TreeBuilder(), expat.ParserCreate("utf-8")

    def refuse(*_: object) -> None:
        raise InputError("declares entities, which no calibration does; give the file as DaVis wrote it")

    parser.StartElementHandler = lambda tag, own: builder.start(tag, own | {_LINE: str(parser.CurrentLineNumber)})
    parser.EndElementHandler, parser.EntityDeclHandler = builder.end, refuse
    try:
        parser.Parse(text.strip().encode(errors="replace"), True)
    except expat.ExpatError as error:
        raise InputError(f"is not valid XML ({error}); it may be cut short") from error
    return builder.close()


def line_of(element: Element) -> int:
    """Where an element starts, from 1."""
    return int(element.attrib[_LINE])


def attributes(element: Element) -> list[str]:
    """The names of an element's attributes."""
    return [name for name in element.attrib if name != _LINE]


def numbers(parent: Element, tag: str, *names: str) -> list[float]:
    """The attributes `names` of the first element `tag` within `parent`, or of `parent` itself if it is one."""
    if (element := next(parent.iter(tag), None)) is None:
        raise InputError(f"the {parent.tag} on line {line_of(parent)} has no {tag}; it may be of another version")
    values = []
    for name in names:
        try:
            values.append(float(element.get(name, "")))
        except ValueError:
            values.append(math.nan)
        if not math.isfinite(values[-1]):
            given = repr(element.attrib[name][:40]) if name in element.attrib else "nothing"
            raise InputError(f"line {line_of(element)} has {given} for {tag} {name}, which should be a finite number")
    return values
