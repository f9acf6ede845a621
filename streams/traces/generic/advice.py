"""Say what keeps a table of no known layout from being read."""

import re
from itertools import islice, pairwise

from streams.errors import InputError, quoted
from streams.traces.files import TraceFile
from streams.traces.generic.columns import KINDS, worded
from streams.traces.power.labels import quantity_in, refusal
from streams.traces.tables import column_key
from streams.traces.tables.dates import date_readings
from streams.traces.tables.numbers import number_readings
from streams.traces.tables.splitting import splittings, text_lines

_LINES_TO_JUDGE = 50
_HEADINGS_SHOWN = 30
_HOUR_HEADING = re.compile("(h|he|hr|hour|hourending)?[0-9]{1,2}(00)?")
_HOURS_OF_A_WIDE_TABLE = 23


def unknown_table(file: TraceFile) -> InputError | None:
    """Make the error for a file that holds a table, or give None."""
    if not (columns := _first_columns(file)):
        return None
    cells = [cell for cell, _ in columns]
    labels = [cell for cell, value in columns if number_readings(value) or quantity_in(cell)]
    if set(map(quantity_in, labels)) == {"volumes"}:
        return refusal(file, labels[0])
    hours = {key for key in map(column_key, cells) if _HOUR_HEADING.fullmatch(key)}
    if len(hours) >= _HOURS_OF_A_WIDE_TABLE:
        what = "a table with a column for each hour"
        mend = "give each hour a row, under the headings date, hour_ending, zone and price_per_mwh"
    elif _has_values(cells):
        what = "a table without a header"
        mend = f"add a first line that names its columns: {_needs()}"
    else:
        what = f"a table with the columns {', '.join(map(quoted, cells[:_HEADINGS_SHOWN]))}"
        mend = f"name them with --column FIELD=HEADER: {_needs()}"
    return file.error(f"the format is not recognised (it is {what})", mend)


def _first_columns(file: TraceFile) -> list[tuple[str, str]] | None:
    """Pair the first line that is as wide as a row of numbers or units below it with that row."""
    lines = (line for line in islice(text_lines(file), _LINES_TO_JUDGE) if line.strip())
    for line, below in pairwise(dict(splittings(line)) for line in lines):
        for delimiter in ",;\t|":
            cells, row = line.get(delimiter, []), below.get(delimiter, [])
            if len(cells) == len(row) and (_has_values(row) or row[:1] == ["H"]):
                columns = [pair for pair in zip(cells, row, strict=True) if any(pair)]
                is_title = 2 * sum(bool(heading) for heading, _ in columns) <= len(columns)
                if not is_title:
                    return columns
    return None


def _has_values(cells: list[str]) -> bool:
    return any(number_readings(cell) or date_readings(cell.partition(" ")[0]) for cell in cells)


def _needs() -> str:
    return "; ".join(
        f"{kind.name} need {', '.join(worded(kind.required.split()))}" for kind in KINDS
    )
