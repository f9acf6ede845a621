"""One row of a table, whose cells are read as text, numbers and times."""

import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from datetime import UTC, datetime, tzinfo
from typing import Protocol, TypeVar

from pydantic import BaseModel, ValidationError

from streams.errors import InputError, explain_first, quoted
from streams.traces.files import TraceFile
from streams.traces.options import DateOrder, DecimalMark, ReadOptions
from streams.traces.tables.dates import date_readings
from streams.traces.tables.layouts import column_key
from streams.traces.tables.numbers import number_readings
from streams.traces.tables.repeated_hour import RowOrder

Field = str | int
"""A field of the format's layout, or the index of a column."""

_Event = TypeVar("_Event", bound=BaseModel)
_NO_VALUE = frozenset({"", "-", "--", "\u2013", "n/a", "n/e", "na", "#n/a", "nan", "null", "none"})
_UNDECODED = re.compile("[\udc80-\udcff]")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "wahr", "vrai"), True)
_FLAGS |= dict.fromkeys(("false", "f", "no", "n", "0", "falsch", "faux", ""), False)


class RowSource(Protocol):
    """What a row needs of the table that it is in. `Table` provides it."""

    file: TraceFile
    options: ReadOptions
    columns: Mapping[str, int]
    header: tuple[str, ...]
    names: tuple[str, ...]
    delimiter: str
    row_order: RowOrder
    origin_s: float | None

    def skip(self, cause: str, count: int = 1) -> None: ...

    def decimal_mark(self, index: int, text: str) -> DecimalMark | None: ...

    def date_order(self, index: int, text: str) -> DateOrder | None: ...


class Row:
    """One row's cells. Reading a bad one raises InputError with its line, column and value."""

    __slots__ = ("_indexes", "cells", "line", "table")

    def __init__(self, table: RowSource, line: int, cells: list[str]) -> None:
        self.table = table
        self.line = line
        self.cells = cells
        self._indexes = table.columns

    def raw(self, field: Field) -> str:
        """Give the trimmed cell, or "" if the table has no such column."""
        index = self._index(field)
        return self.cells[index] if index < len(self.cells) else ""

    def has(self, field: Field) -> bool:
        """Say whether the cell holds a value, rather than nothing, a dash or "N/A"."""
        return self.raw(field).lower() not in _NO_VALUE

    def text(self, field: Field) -> str:
        """Give the cell as normalised text. Bytes of an unknown encoding are an error."""
        text = self.raw(field).rstrip("\0")
        if text.isascii():
            return text
        if _UNDECODED.search(text):
            raise self.bad(field, "is not UTF-8", "give the code page, as in --encoding cp1252")
        return unicodedata.normalize("NFC", text.translate(_FULL_WIDTH))

    def keyword(self, field: Field, known: Collection[str]) -> str:
        """Give the one of `known` that the cell spells, whatever its case and punctuation."""
        key = column_key(self.text(field))
        for word in known:
            if column_key(word) == key:
                return word
        raise self.bad(field, f"is none of {', '.join(known)}")

    def flag(self, field: Field) -> bool:
        """Read yes or no. An empty cell means no."""
        if (flag := _FLAGS.get(self.raw(field).lower())) is None:
            raise self.bad(field, "is neither true nor false")
        return flag

    def number(self, field: Field) -> float:
        """Read a finite number with either decimal mark."""
        readings = number_readings(self.raw(field))
        values = set(readings.values())
        if not values:
            raise self.bad(field, "is not a number")
        if len(values) == 1:
            return values.pop()
        if mark := self.table.decimal_mark(self._index(field), self.raw(field)):
            return readings[mark]
        cause = f"may be {readings['.']:g} or {readings[',']:g}"
        raise self.bad(field, cause, "give the decimal mark with --decimal")

    def written_time(self, field: Field, part: str | None = None) -> datetime:
        """Read a date and time, or a `part` of the cell as one. It is naive without an offset."""
        text = self.raw(field) if part is None else part
        readings = date_readings(text)
        if not readings:
            raise self.bad(field, "is not a date or time", "write it like 2025-01-06 09:30")
        moment, options = self._in_date_order(field, text, readings), self.table.options
        if moment.tzinfo:
            options.confirm_timezone(moment)
        if options.date_order and moment == readings.get(options.date_order):
            # Dates with dots have the day first, whatever the option says.
            dotted = "." in text[:3] and options.date_order == "mdy"
            if not (dotted or text[:4].isdigit()):
                options.use("date_order")
        return moment

    def _in_date_order(
        self, field: Field, text: str, readings: Mapping[DateOrder, datetime]
    ) -> datetime:
        if len(readings) == 2 and readings["dmy"] == readings["mdy"]:
            return readings["dmy"]
        order = self.table.date_order(self._index(field), text)
        if order is None:
            raise self.bad(field, "may have the day or the month first", "give --date-order")
        if order not in readings:
            raise self.bad(field, "has day and month in another order than earlier rows")
        return readings[order]

    def zone(self, field: Field, default_zone: tzinfo | None = None) -> tzinfo:
        """Give the zone of a time without an offset: the user's, else `default_zone`."""
        zone: tzinfo | None = self.table.options.use("timezone") or default_zone
        if zone is None:
            raise self.bad(field, "has no offset from UTC", "give its zone with --timezone")
        return zone

    def time(self, field: Field, default_zone: tzinfo | None = None) -> datetime:
        """Read a time as UTC, by its own offset, else the user's zone, else `default_zone`."""
        moment = self.written_time(field)
        zone = moment.tzinfo or self.zone(field, default_zone)
        return moment.replace(tzinfo=zone).astimezone(UTC)

    def event(self, kind: Callable[..., _Event], /, **fields: object) -> _Event:
        """Make an event, and blame this row if it is not valid."""
        try:
            return kind(**fields)
        except ValidationError as error:
            raise self.error(explain_first(error)) from None

    def error(self, cause: str, mend: str = "correct or remove the row") -> InputError:
        """Make an error that names this row's file and line."""
        return self.table.file.error(cause, mend, f"line {self.line}")

    def bad(self, field: Field, cause: str, mend: str = "correct or remove the row") -> InputError:
        """Make an error about one cell. `cause` follows its value, as in "is not a number"."""
        index, header = self._index(field), self.table.names
        name = header[index] if index < len(header) else field
        value = _UNDECODED.sub("\ufffd", self.raw(field))
        return self.error(f"{quoted(value)} in column {quoted(name)} {cause}", mend)

    def _index(self, field: Field) -> int:
        return field if isinstance(field, int) else self._indexes.get(field, len(self.cells))
