"""The formats that can be read, and how a file's is told from its content."""

import re
from collections.abc import Callable, Iterator

from streams.errors import InputError, quoted
from streams.events import Event
from streams.traces import aws_json, foreign, generic, jobs, json_events, jsonl, power, spot
from streams.traces.files import TraceFile
from streams.traces.generic.advice import unknown_table
from streams.traces.jobs.sacct import from_json as sacct_json
from streams.traces.json_cursor import leading_keys
from streams.traces.power import entsoe_xml, nordpool_json
from streams.traces.tables import Table
from streams.traces.tables.table import near_miss

Reader = Callable[[TraceFile], Iterator[Event]]
"""A function that yields a file's events, in any order."""

# Where several know a line, the first reads the file.
_TABLES = (*spot.FORMATS, *power.FORMATS, *jobs.FORMATS, *generic.FORMATS)
_LATER_EVENT = re.compile(rb'\n\{(?=.*"type"\s*:).*"time"\s*:')


def find_reader(file: TraceFile) -> Reader | None:
    """Tell a file's format, whatever its name."""
    head = file.head()
    if foreign.by_signature(file, head):
        return None
    if keys := leading_keys(head):
        return _json_reader(head, keys)
    if entsoe_xml.recognises(head):
        return entsoe_xml.read
    if json_events.recognises(head):
        return json_events.read
    # A web page's scripts have lines like those of JSON.
    if jsonl.recognises(head) and not head.startswith(b"<"):
        return jsonl.read
    if table := Table.find(file, _TABLES):
        return lambda _: table.format.read(table)
    return None


def _json_reader(head: bytes, keys: list[str]) -> Reader | None:
    events = json_events.read if json_events.recognises(head) else jsonl.read
    if "type" in keys and "time" in keys:
        return events
    if aws_json.recognises(keys):
        return aws_json.read
    if sacct_json.recognises(head):
        return sacct_json.read
    if nordpool_json.recognises(keys):
        return nordpool_json.read
    # The reader of events will say what is wrong with the first one.
    is_like_an_event = ("type" in keys or "time" in keys) and not foreign.is_message(keys)
    return events if is_like_an_event or _LATER_EVENT.search(head) else None


def unrecognised(file: TraceFile) -> InputError:
    """Make the error for a file in no known format."""
    head = file.head()
    if not head:
        return file.error("the file is empty", "export it again, or leave it out")
    for explain in foreign.by_signature, foreign.other_markup, foreign.other_json:
        if error := explain(file, head):
            return error
    if miss := near_miss(file, _TABLES):
        cause = (
            f"the format is not recognised (it is like {miss[0]}, but has no column {miss[1]!r})"
        )
        return file.error(cause, "export it with that column")
    if error := unknown_table(file):
        return error
    if b"\0" in head:
        return file.error("this is binary data, not text", "export the data as CSV")
    start = quoted(head[:200].decode(errors="replace"))
    names = ["events as JSON", "the JSON of `aws ec2 describe-spot-price-history`"]
    names += dict.fromkeys(table.name for table in _TABLES)
    cause = f"the format is not recognised (it starts {start})"
    return file.error(cause, f"use one of: {', '.join(names)}")
