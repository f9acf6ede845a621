"""Our own events as a JSON list, or as objects that each take several lines."""

import re
from collections.abc import Iterator

from streams.events import BadEventError, Event, Mark, decode
from streams.traces.files import TraceFile
from streams.traces.json_cursor import JsonCursor
from streams.traces.jsonl import warn_of_near_misses

_OPENING = re.compile(rb"\[[\[\s]*(\{|\]\s*$)|\{[ \t]*\n")


def recognises(head: bytes) -> bool:
    """Tell these layouts from JSON Lines. An empty list is one too."""
    return _OPENING.match(head) is not None


def read(file: TraceFile) -> Iterator[Event]:
    """Yield the events in the file's order."""
    cursor, in_pool = JsonCursor(file), file.options.fleet != "machines"
    for number, _ in enumerate(cursor.records(), 1):
        try:
            event = decode(cursor.written_value().encode(), in_pool)
        except BadEventError as error:
            mend = "correct or remove the entry (`brokerd schema` describes the events)"
            raise file.error(str(error), mend, f"entry {number}") from None
        if type(event) is not Mark:
            warn_of_near_misses(file, event, f"entry {number}")
            yield event
