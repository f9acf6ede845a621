"""Read XML in files of any size."""

import re
from collections.abc import Iterator
from typing import cast
from xml.etree.ElementTree import Element, ParseError, XMLPullParser
from xml.parsers.expat import ErrorString

from streams.traces.files import TraceFile

_DECLARATION = re.compile(r"<\?xml\s[^<>]*>")
_LONGEST_DECLARATION = 200
_MEND = "correct it, or fetch the file again if it was cut short"


def parts(file: TraceFile, *, is_progress: bool) -> Iterator[Element]:
    """Yield the children of each document's root, one at a time and without namespaces."""
    open_elements: list[Element] = []
    for event, element in _events(file, is_progress):
        if event == "start":
            element.tag = element.tag.rpartition("}")[2]
            open_elements.append(element)
            continue
        open_elements.pop()
        if len(open_elements) == 2:
            open_elements[-1].remove(element)
            yield element


def fields_of(element: Element) -> dict[str, str]:
    """Give the text of each child that has any."""
    return {child.tag: text for child in element if (text := (child.text or "").strip())}


def _events(file: TraceFile, is_progress: bool) -> Iterator[tuple[str, Element]]:
    """Parse the file inside a root of our own.

    There, documents may follow one another, and none can define an entity or name a file to fetch.
    """
    parser: XMLPullParser[Element] = XMLPullParser(["start", "end"])
    is_at_end = False
    try:
        parser.feed("<file>")
        for piece in _pieces(file, is_progress):
            if "<!DOCTYPE" in piece:
                raise file.error("XML with a DOCTYPE is not read", "remove that declaration")
            parser.feed(_DECLARATION.sub("", piece))
            yield from cast(Iterator[tuple[str, Element]], parser.read_events())
        is_at_end = True
        parser.feed("</file>")
        yield from cast(Iterator[tuple[str, Element]], parser.read_events())
        parser.close()
    except ParseError as error:
        cause = "it ends within a document" if is_at_end else ErrorString(error.code)
        place = f"line {error.position[0]}"
        raise file.error(f"the XML cannot be read: {cause}", _MEND, place) from None


def _pieces(file: TraceFile, is_progress: bool) -> Iterator[str]:
    """Yield the text in pieces that cut no declaration in two."""
    rest = ""
    for piece in file.text(is_progress=is_progress):
        text = rest + piece
        cut = text.rfind("<", -_LONGEST_DECLARATION)
        text, rest = (text, "") if cut < 0 else (text[:cut], text[cut:])
        yield text
    yield rest
