"""The formats that can be read, and how a file's is told from its content."""

from collections.abc import Callable, Iterator

from streams.errors import InputError, quoted
from streams.events import Event
from streams.traces import aws_json, generic, jobs, jsonl, power, spot
from streams.traces.files import TraceFile
from streams.traces.generic.advice import unknown_table
from streams.traces.jobs.sacct import from_json as sacct_json
from streams.traces.tables import Table
from streams.traces.tables.table import near_miss

Reader = Callable[[TraceFile], Iterator[Event]]
"""A function that yields a file's events, in any order."""

# Where several know a line, the first reads the file.
_TABLES = (*spot.FORMATS, *power.FORMATS, *jobs.FORMATS, *generic.FORMATS)
_WORKBOOK_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def find_reader(file: TraceFile) -> Reader | None:
    """Tell a file's format, whatever its name."""
    head = file.head()
    if head.startswith(_WORKBOOK_MAGIC):
        return None
    if aws_json.recognises(head):
        return aws_json.read
    if sacct_json.recognises(head):
        return sacct_json.read
    if jsonl.recognises(head):
        return jsonl.read
    if table := Table.find(file, _TABLES):
        return lambda _: table.format.read(table)
    return None


def unrecognised(file: TraceFile) -> InputError:
    """Make the error for a file in no known format."""
    head = file.head()
    if not head:
        return file.error("the file is empty", "export it again, or leave it out")
    if head.startswith(_WORKBOOK_MAGIC):
        return file.error("this is a spreadsheet's workbook", "save the sheet as CSV")
    if miss := near_miss(file, _TABLES):
        cause = (
            f"the format is not recognised (it is like {miss[0]}, but has no column {miss[1]!r})"
        )
        return file.error(cause, "export it with that column")
    if error := unknown_table(file):
        return error
    start = quoted(head[:200].decode(errors="replace"))
    names = ["events as JSON Lines", "the JSON of `aws ec2 describe-spot-price-history`"]
    names += dict.fromkeys(table.name for table in _TABLES)
    cause = f"the format is not recognised (it starts {start})"
    return file.error(cause, f"use one of: {', '.join(names)}")
