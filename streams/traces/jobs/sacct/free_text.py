"""Put together the records that a job's name, comment or command has broken up.

`sacct` neither quotes nor escapes, so such text may hold the delimiter and line breaks. The fields
of a known form around it show where it ends.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain, islice

from streams.traces.jobs.sacct.layouts import EXPORT, FIELDS, FREE_TEXT, JOB_ID
from streams.traces.tables import Table, column_key
from streams.traces.tables.splitting import BLANKS, Record

# These hold commas, which matters where that is the delimiter.
_LISTS = re.compile("(alloc|req)[tg]res|tresusage.*|nodelist|flags")
# No resource comes twice in a list, which parts two such lists.
_RESOURCES = r"(?!(.*,)?([^,=]+)=(.*,)?\2=)((billing|cpu)=[^,=\s]*(,[^,=\s]+=[^,=\s]*)*)?"
_CLOCK = "[0-9-]+:[0-9:.]+"
_NO_LIMIT = "UNLIMITED|Partition_Limit|INVALID"
_FORMS = {
    "jobid(raw)?": JOB_ID.pattern,
    "submit|eligible|start|end": "[0-9].{5,}|Unknown|None",
    "elapsed": _CLOCK,
    "timelimit|(total|user|system)cpu|cputime|suspended|planned": f"({_CLOCK}|{_NO_LIMIT})?",
    "timelimitraw": f"[0-9]*|{_NO_LIMIT}",
    "elapsedraw|(n|alloc|req)cpus|(n|alloc)nodes": "[0-9.KM]+",
    "cputimeraw|reqnodes|ntasks|[ug]id|priority|associd": "[0-9.KM]*",
    "reqmem|(max|ave)(rss|vmsize)": "([0-9.]+[KMGTP]?[nc?]?)?",
    "state": r"[A-Z_]{4,}( by \S+)?",
    "(derived)?exitcode": "([0-9]+:[0-9]+)?",
    "(alloc|req)tres": _RESOURCES,
    "account|user|group|cluster|qos": r"\S*",
    "": "",
}
_ROWS_TO_JUDGE = 100
_MAX_LINES = 10_000
_MAX_SURPLUS = 300


class _Shape:
    """The fields of one header."""

    def __init__(self, names: Sequence[str], table: Table) -> None:
        keys = list(map(column_key, names))
        self.width, self._delimiter = len(keys), table.delimiter
        self.free = [i for i, key in enumerate(keys) if FREE_TEXT.fullmatch(key)]
        lists = [i for i, key in enumerate(keys) if _LISTS.fullmatch(key)]
        self.elastic = sorted(self.free + lists * (table.delimiter == ","))
        self._forms = list(map(_form, keys))
        known = FIELDS(names, table.options)
        assert known
        indexes = known.indexes
        self._read = {at for name, at in indexes.items() if name not in ("name", "partition")}
        self._id = indexes["id"]
        self._anchor = next(i for i, form in enumerate(self._forms) if not form.fullmatch(""))

    def readings(self, cells: list[str], *, may_stop: bool = False) -> list[list[str]]:
        """Give one way to share the cells among the fields, or two that would be other jobs.

        With `may_stop`, they may end in free text, once past a field that is never empty.
        """

        @cache
        def rest(field: int, start: int) -> list[list[str]]:
            if may_stop and field > self._anchor and field in self.free and start < len(cells):
                return [[]]
            if field == self.width:
                return [[]] if start == len(cells) else []
            ways: dict[tuple[str, ...], list[str]] = {}
            last_end = len(cells) if field in self.elastic else min(start + 1, len(cells))
            for end in range(start + 1, last_end + 1):
                tails = rest(field + 1, end)
                value = self._delimiter.join(cells[start:end]) if tails else ""
                for tail in tails if self._forms[field].fullmatch(value) else ():
                    way = [value, *tail]
                    read = (text for i, text in enumerate(way, field) if i in self._read)
                    ways.setdefault(tuple(read), way)
            return list(ways.values())[:2]

        surplus = len(cells) - self.width
        return rest(0, 0) if (may_stop or surplus >= 0) and surplus <= _MAX_SURPLUS else []

    def continues(self, earlier: list[str], cells: list[str]) -> bool:
        """Say whether a line is more of the text in which the one before it stopped."""
        if not self.free or len(earlier) <= self.free[0]:
            return False
        if len(earlier) == len(cells) == self.width and JOB_ID.fullmatch(cells[self._id]):
            return False
        if self.free[0] == 0 and not self.readings(earlier):
            return any(earlier)
        if self._opens(cells):
            return False
        if self.free[-1] == self.width - 1 or not self.readings(earlier):
            return True
        # Delimiters in the text may have made its first line look whole.
        return len(cells) > 1 and bool(self.readings(_joined(earlier, cells)))

    def _opens(self, cells: list[str]) -> bool:
        if self._id > self.elastic[0]:
            return bool(self.readings(cells, may_stop=True))
        # The last cell may have been cut off.
        fixed = range(min(self.elastic[0], len(cells) - 1))
        return len(cells) > self._id + 1 and all(self._forms[i].fullmatch(cells[i]) for i in fixed)


def _joined(earlier: list[str], cells: list[str]) -> list[str]:
    return [*earlier[:-1], "\n".join(earlier[-1:] + cells[:1]).strip(), *cells[1:]]


def _form(key: str) -> re.Pattern[str]:
    forms = (form for keys, form in _FORMS.items() if re.fullmatch(keys, key))
    return re.compile(next(forms, ".*"), re.DOTALL)


def rejoined(table: Table, records: Iterator[Record]) -> Iterator[Record]:
    """Yield each job as one record with a cell for each field."""
    if table.delimiter == BLANKS:
        yield from records
        return
    first = list(islice(records, _ROWS_TO_JUDGE))
    shape = _Shape([*table.names, *[""] * _has_end_marks(table, first)], table)
    held: Record | None = None
    for line, cells in chain(first, records):
        is_header = any(cell.lower() in ("jobid", "jobidraw") for cell in cells)
        is_header = is_header and table.format.layout(cells, table.options) is not None
        may_go_on = held and not is_header and line - held[0] < _MAX_LINES
        if held and may_go_on and shape.continues(held[1], cells):
            table.skip("further lines of a job's name, comment or command", int(any(cells)))
            held = held[0], _joined(held[1], cells)
            continue
        if held:
            yield _fitted(table, shape, *held)
        held = line, cells
        if is_header:
            shape = _Shape(cells, table)
    if held:
        yield _fitted(table, shape, *held)


def _has_end_marks(table: Table, records: list[Record]) -> bool:
    """Tell from rows without a header whether --parsable ended each with a delimiter."""
    full = [cells for _, cells in records if len(cells) >= len(table.names)]
    marked = sum(len(cells) > len(table.names) and not cells[-1] for cells in full)
    return not table.header and 2 * marked > len(full)


def _fitted(table: Table, shape: _Shape, line: int, cells: list[str]) -> Record:
    if 1 < len(cells) <= max(table.columns.values()) and len(cells) - 1 in shape.free:
        cause = f"the row stops within {table.names[len(cells) - 1]}, at a line break or a cut"
        raise table.file.error(cause, EXPORT, f"line {line}")
    if len(cells) <= shape.width or not shape.elastic:
        is_marked = len(cells) == shape.width > len(table.names) and not cells[-1]
        return line, cells[:-1] if is_marked else cells
    readings = shape.readings(cells)
    if not readings and not any(cells[shape.width :]):
        readings = shape.readings(cells[: shape.width])
        if not readings:
            return line, cells
    if len(readings) == 1:
        return line, readings[0][: len(table.names)]
    names = ", ".join(table.names[index] for index in shape.elastic)
    cause = f"the row has too many {table.delimiter!r}, and does not show which are within {names}"
    raise table.file.error(cause, EXPORT, f"line {line}")
