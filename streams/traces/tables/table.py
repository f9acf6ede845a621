"""Find the table in a file, and stream its rows."""

import copy
import csv
import re
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

from streams.events import Event
from streams.traces.files import TraceFile
from streams.traces.options import DateOrder, DecimalMark, ReadOptions
from streams.traces.tables import tagged
from streams.traces.tables.asides import UNITS, aside, is_rule
from streams.traces.tables.dates import date_readings
from streams.traces.tables.layouts import Columns, Header, Layout, column_key
from streams.traces.tables.numbers import number_readings
from streams.traces.tables.repeated_hour import RowOrder
from streams.traces.tables.row import Row
from streams.traces.tables.splitting import Record, has_quoting, split, splittings, text_lines
from streams.traces.tables.widths import WidthCheck

# Workload logs open with up to a few hundred lines of comments.
_MAX_PREAMBLE_LINES = 500
# In a tagged report, whole tables of other kinds may come first.
_MAX_LINES_OF_OTHER_TABLES = 50_000
_MAX_TITLES = 10
_PADDING = ' \t,;"'
_DATE = re.compile(r"(?<![0-9])[0-9]{1,2}[-/][0-9]{1,2}[-/][0-9]{2,4}")


@dataclass(frozen=True)
class TableFormat:
    """A kind of table. `read` may keep state across rows, and yield events in any order.

    A table with a repeated hour is read twice, so `read` keeps that state to itself.
    """

    name: str
    layout: Layout
    read: Callable[["Table"], Iterator[Event]]
    comment: str | None = None
    """What a comment line starts with."""
    dates: tuple[DateOrder, str] | None = None
    """The order and separator of the publisher's own dates, if the year comes last."""
    mapped: Mapping[str, str] = field(default_factory=dict)
    """The layout's field for each field of `--column` that it calls otherwise."""
    rejoin: Callable[["Table", Iterator[Record]], Iterator[Record]] | None = None
    """Mends the records of a writer that quotes nothing."""
    only_explains: bool = False
    """Its `read` says why a table cannot be read, so any other format comes first."""

    def columns_in(self, cells: Sequence[str], options: ReadOptions) -> Columns | None:
        """Recognise a first line, with the user's choice of columns in place of the layout's."""
        columns = self.layout(cells, options)
        if not (columns and columns.from_header):
            return columns
        chosen = {}
        for (name, _), index in reversed(_named(cells, options).items()):
            own = self.mapped.get(name, name)
            is_optional = isinstance(self.layout, Header) and own in self.layout
            if own in columns.indexes or is_optional or name in self.mapped:
                chosen[own] = index
        return Columns({**columns.indexes, **chosen})

    def heeded(
        self, cells: Sequence[str], indexes: Mapping[str, int], options: ReadOptions
    ) -> list[tuple[str, str]]:
        """List the pairs of `--column` that these columns follow."""
        return [
            (name, header)
            for (name, header), index in _named(cells, options).items()
            if indexes.get(self.mapped.get(name, name)) == index
        ]


def _named(cells: Sequence[str], options: ReadOptions) -> dict[tuple[str, str], int]:
    """Find the column of each pair of `--column` whose header is among the cells."""
    keys = list(map(column_key, cells)) if options.columns else []
    wanted = ((pair, column_key(pair[1])) for pair in options.columns)
    return {pair: keys.index(key) for pair, key in wanted if key and key in keys}


class Table:
    """A table in a file. Iterating yields its rows, and counts other lines as skipped."""

    columns: Mapping[str, int]
    header: tuple[str, ...]
    """The latest header: files joined end to end have several."""
    titles: tuple[str, ...]
    units: tuple[str, ...]
    """The lines above that header, and the row of units below it, as far as they were read."""

    def __init__(
        self,
        file: TraceFile,
        table_format: TableFormat,
        preamble: list[str],
        first_line: str,
        delimiter: str,
        columns: Columns,
    ) -> None:
        self.file = file
        self.options = file.options
        self.format = table_format
        self.preamble = preamble
        """The titles and comments above the table."""
        self.titles = tuple(line.strip(_PADDING) for line in preamble)
        self.delimiter = delimiter
        self.row_order = RowOrder(self._rehearse)
        self.origin_s: float | None = None
        """The time from which plain numbers count, if the table's times are such."""
        self._quoting = has_quoting(first_line, delimiter)
        self._first = next(split([first_line], delimiter, self._quoting)), columns
        self._is_preview = False
        self._decimal_marks: dict[int, DecimalMark | None] = {}
        self._date_orders: dict[int, DateOrder | None] = {}
        self._begin(*self._first, line=len(preamble) + 1)

    def _begin(self, cells: list[str], columns: Columns, line: int) -> None:
        """Take the columns of a first line, which holds for the rows from there on."""
        self.columns = columns.indexes
        self.header = tuple(cells) if columns.from_header else ()
        self.units = ()
        self.names = self.header or columns.names
        self._headings = set(self.header) - {""}
        self._widths = WidthCheck(
            len(self.names or cells),
            self.delimiter,
            lambda: (r for r in self._records() if r[0] > line),
        )
        self.options.used.update(self.format.heeded(self.header, self.columns, self.options))

    @classmethod
    def find(cls, file: TraceFile, formats: Sequence[TableFormat]) -> "Table | None":
        """Look for the first line that any of the formats knows."""
        preamble: list[str] = []
        explained, tried = None, 0
        for line in islice(text_lines(file), _MAX_LINES_OF_OTHER_TABLES):
            if not (preamble and tagged.is_comment_line(preamble[0]) and tagged.is_data_line(line)):
                for delimiter, cells in splittings(line):
                    if match := _best_match(line, cells, formats, file.options):
                        table = cls(file, match[0], [*preamble], line, delimiter, match[1])
                        if not table.format.only_explains:
                            return table
                        explained = explained or table
                if (tried := tried + 1) == _MAX_PREAMBLE_LINES:
                    break
            preamble.append(line)
        return explained

    def skip(self, cause: str, count: int = 1) -> None:
        """Count what is left out. `cause` follows a number, as in "rows of cancelled jobs"."""
        if count and not self._is_preview:
            self.file.skipped[cause] += count

    def key(self, field: str) -> str:
        """Give the heading of a field's column, reduced by `column_key`."""
        return column_key(self.header[self.columns[field]])

    def preview(self) -> Iterator[Row]:
        """Yield the rows for a look ahead, which counts neither as progress nor as skipping."""
        return iter(self._twin())

    def __iter__(self) -> Iterator[Row]:
        if not self._is_preview:
            self._confirm_options()
        below_header = len(self.preamble) + 2 if self.header else None
        narrowest, short_last_row = 0, None
        notes: deque[str] = deque(maxlen=_MAX_TITLES)
        for line, cells in self._own_records():
            short_last_row = None
            if not any(cells):
                continue
            if self._take_header(cells, line):
                self.titles, below_header = tuple(notes) or self.titles, line + 1
                continue
            is_first = line == below_header
            if cause := aside(cells, len(self.header), len(self.columns), is_first=is_first):
                self.skip(cause)
                self.units = tuple(cells) if cause == UNITS else self.units
                notes.append(cells[0])
                continue
            notes.clear()
            row = Row(self, line, cells)
            self._widths.check(row)
            if len(cells) < narrowest and len(cells) - 1 in self.columns.values():
                short_last_row = line
            narrowest = min(narrowest or len(cells), len(cells))
            yield row
        if short_last_row:
            self.file.warnings.add(
                f"it ends within line {short_last_row}, whose last value may be cut short; "
                "export it again, or remove that line"
            )

    def _twin(self) -> "Table":
        twin = copy.copy(self)
        twin._is_preview = True
        twin._begin(*self._first, line=len(self.preamble) + 1)
        return twin

    def _rehearse(self) -> None:
        deque(self.format.read(self._twin()), maxlen=0)

    def _confirm_options(self) -> None:
        """Count the options as used that hold for this table, even if no cell is in doubt."""
        self.options.use("encoding")
        if self.options.decimal and self._shown_decimal_mark(None) in (None, self.options.decimal):
            self.options.use("decimal")

    def _own_records(self) -> Iterator[Record]:
        records = self._records(is_progress=not self._is_preview)
        titles = [
            line for line in self.preamble if line.strip(_PADDING) and not self._is_bare(line)
        ]
        if self.format.rejoin:
            records = self.format.rejoin(self, records)
        if not (self.header and self.header[0] in tagged.HEADER_TAGS):
            self.skip("lines above the table", len(titles))
            yield from records
            return
        report = tagged.Report(lambda cells: self.format.layout(cells, self.options))
        yield from report.own(records)
        other_rows = report.other_rows + sum(map(tagged.is_data_line, titles))
        self.skip("rows of other tables", other_rows)
        if not report.is_closed and any(map(tagged.is_comment_line, titles)):
            self.file.warnings.add(
                "the report has no closing line, so it may be cut short; fetch it again"
            )

    def decimal_mark(self, index: int, text: str) -> DecimalMark | None:
        """Settle a number such as 1.234 by the rest of its column, or else of the table."""
        if index not in self._decimal_marks:
            self._decimal_marks[index] = self._shown_decimal_mark(index)
        # Where commas are decimal marks, tables are saved with semicolons.
        plain = "." in text and self.delimiter != ";"
        return self._decimal_marks[index] or self.options.decimal or ("." if plain else None)

    def date_order(self, index: int, text: str) -> DateOrder | None:
        """Settle a date such as 01/02/2024 by the rest of its column, or else by the format."""
        if index not in self._date_orders:
            self._date_orders[index] = self._shown_date_order(index)
        if shown := self._date_orders[index]:
            return shown
        if len(readings := date_readings(text)) == 1:
            return next(iter(readings))
        if self.format.dates and self.format.dates[1] in text[:3]:
            return self.format.dates[0]
        return self.options.date_order

    def _shown_decimal_mark(self, index: int | None) -> DecimalMark | None:
        elsewhere = None
        for _, cells in self._records():
            for position, cell in enumerate(cells):
                if position == index or not elsewhere:
                    readings = number_readings(cell)
                    if len(readings) == 1:
                        (elsewhere,) = readings
                        if position == index:
                            return elsewhere
        return elsewhere

    def _shown_date_order(self, index: int) -> DateOrder | None:
        for _, cells in self._records():
            for date in _DATE.findall("".join(cells[index : index + 1])):
                if len(readings := date_readings(date)) == 1:
                    return next(iter(readings))
        return None

    def _records(self, *, is_progress: bool = False) -> Iterator[Record]:
        """Yield the line number and the cells of each record below the header."""
        number = len(self.preamble)
        start = number + 1 + bool(self.header)

        def lines() -> Iterator[str]:
            nonlocal number
            for line in islice(text_lines(self.file, is_progress=is_progress), number, None):
                number += 1
                yield "" if self._is_comment(line) else line

        try:
            records = split(lines(), self.delimiter, self._quoting)
            for cells in islice(records, bool(self.header), None):
                yield start, [] if is_rule("".join(cells)) else cells
                start = number + 1
        except csv.Error as error:
            cause = f"the quoting is broken ({error})"
            raise self.file.error(cause, "correct or remove the row", f"line {start}") from None

    def _is_comment(self, line: str) -> bool:
        return self.format.comment is not None and line.lstrip().startswith(self.format.comment)

    def _is_bare(self, line: str) -> bool:
        return self._is_comment(line) or is_rule(line)

    def _take_header(self, cells: list[str], line: int) -> bool:
        if self._headings.isdisjoint(cells):
            return False
        columns = self.format.columns_in(cells, self.options)
        if not (columns and columns.from_header):
            return False
        self._begin(cells, columns, line)
        return True


def _best_match(
    line: str, cells: list[str], formats: Sequence[TableFormat], options: ReadOptions
) -> tuple[TableFormat, Columns] | None:
    """Choose the first of the formats that know a line and follow the most of `--column`."""
    matches = [
        (candidate, columns)
        for candidate in formats
        if not (candidate.comment and line.lstrip().startswith(candidate.comment))
        and (columns := candidate.columns_in(cells, options))
    ]
    return min(
        matches,
        key=lambda m: (m[0].only_explains, -len(m[0].heeded(cells, m[1].indexes, options))),
        default=None,
    )


def near_miss(file: TraceFile, formats: Sequence[TableFormat]) -> tuple[str, str] | None:
    """Name a format whose header the file has but for one column, and that column."""
    for line in islice(text_lines(file), _MAX_PREAMBLE_LINES):
        for _, cells in splittings(line):
            for candidate in formats:
                layout = candidate.layout
                if isinstance(layout, Header) and (column := layout.lacks(cells)):
                    return candidate.name, column
    return None
