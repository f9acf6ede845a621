"""Nord Pool's day-ahead prices: the Elspot spreadsheets, and the data portal's export."""

import re
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import zip_longest
from typing import NamedTuple

from streams.errors import quoted
from streams.events import PowerPrice
from streams.traces.options import ReadOptions
from streams.traces.power.clocks import CENTRAL_EUROPE, LocalClock
from streams.traces.power.labels import currency_in, quantity_in, refusal
from streams.traces.power.prices import day_ahead, priced
from streams.traces.tables import Columns, Header, Row, Table, TableFormat, column_key

SYSTEM = "SYS"
_ELSPOT = Header(
    hours="Hours | Timer | Timmar | Tunnit | Tunnid | Stundas | Valandos | Stunden | Uren | Heures"
    " | Hour | Timme | Tunti | Stunde",
    day="Date* | Dato | Datum | Unnamed: 0",
    optional=["day"],
)
_PORTAL = Header(start="Delivery Start (CET)", end="Delivery End (CET)")
_AREA = re.compile(
    r"(sys|(?:se|dk|no)[1-5]|fi|ee|lv|lt|fre?|at|be|bg|nl|pl|tel|uk|ger|delu|ele)"
    # As in "System price" and "SE3 (EUR)".
    r"(?:tem)?(?:price.*|eur|dkk|nok|sek|...mwh)?"
)
_BARE_PRICE = re.compile("price([a-z]{3}(mwh)?)?")
_SPELLINGS = {
    column_key(name): name for name in ("Oslo", "Kr.sand", "Bergen", "Molde", "Tr.heim", "DE-LU")
}
_OTHER_MARKET = re.compile("regulating|balanc|intraday|elbas", re.IGNORECASE)
# The dash has no-break spaces around it, which arrive in any code page.
_HOURS = re.compile(r"([01]?\d|2[0-3])(?::([0-5]\d))?[^\d:]+(\d\d?)(?::([0-5]\d))?")


class _Series(NamedTuple):
    column: int
    zone: str
    currency: str


def _layout(cells: Sequence[str], options: ReadOptions) -> Columns | None:
    columns = _PORTAL(cells, options) or _ELSPOT(cells, options)
    if not (columns and (areas := _areas(cells, "start" in columns.indexes))):
        return None
    if columns.indexes.keys() == {"hours"}:
        # Nord Pool leaves the column of dates without a heading, and people put a title there.
        hours = columns.indexes["hours"]
        others = [index for index in range(len(cells)) if index != hours and index not in areas]
        days = [index for index in others if index < hours and not cells[index]] or others
        return Columns({"hours": hours, "day": days[0]}) if days else None
    return columns


def _areas(header: Sequence[str], is_portal: bool) -> dict[int, str]:
    """Find each column's area. It is "" for the portal's price of no area."""
    areas, keys = {}, list(map(column_key, header))
    for index, key in enumerate(keys):
        if area := _AREA.fullmatch(key):
            areas[index] = _SPELLINGS.get(area[1], area[1].upper())
        elif key in _SPELLINGS or key.startswith("troms"):
            areas[index] = _SPELLINGS.get(key, "Tromsø")
    if is_portal and not areas:
        return {index: "" for index, key in enumerate(keys) if _BARE_PRICE.fullmatch(key)}
    return areas


def _read(table: Table) -> Iterator[PowerPrice]:
    clock, captions = LocalClock(CENTRAL_EUROPE), None
    for row in table:
        # Sheets that were joined end to end may differ in any of these.
        if (latest := (table.titles, table.header, table.units)) != captions:
            captions, series = latest, _series(table)
        if interval := clock.interval(row, *_ends(row)):
            period = day_ahead(*interval, CENTRAL_EUROPE)
            for column, zone, currency in series:
                yield from priced(row, column, zone, period, currency)


def _series(table: Table) -> list[_Series]:
    """Choose the columns of prices. The sheets of volumes differ from them only in their labels."""
    name, day = table.file.base_name, table.columns.get("day")
    labels = list(map(" ".join, zip_longest(table.header, table.units, fillvalue="")))
    titles = table.titles if day is None else (table.header[day], *table.titles)
    series, error = [], None
    for column, area in _areas(table.header, "start" in table.columns).items():
        # A column's own label outweighs a title, and a title the file's name.
        nearest = labels[column].strip(), *titles
        if error := refusal(table.file, next(filter(quantity_in, [*nearest, name]), "")):
            continue
        currency = _currency(table, [*nearest, *labels, name])
        series.append(_Series(column, area or _unnamed_area(table), currency))
    if error and not series:
        raise error
    if title := next(filter(_OTHER_MARKET.search, [*titles, name]), None):
        table.file.warnings.add(
            f"{quoted(title)} speaks of another market, but the prices are read as day-ahead "
            "ones, known a day before; export the day-ahead prices if these are not"
        )
    unread = set(range(len(table.header))) - {*table.columns.values(), *(s.column for s in series)}
    table.skip("columns of no known zone", sum(bool(table.header[index]) for index in unread))
    return series


def _unnamed_area(table: Table) -> str:
    is_system = "system" in table.file.base_name.lower()
    return SYSTEM if is_system else table.options.use("zone") or SYSTEM


def _currency(table: Table, labels: Sequence[str]) -> str:
    stated = next(filter(None, map(currency_in, labels)), None)
    if currency := stated or table.options.use("currency"):
        return currency
    table.file.warnings.add(
        "nothing in it names a currency, so its numbers are taken for prices in EUR; "
        "confirm or correct that with --currency"
    )
    return "EUR"


def _ends(row: Row) -> tuple[datetime, datetime]:
    if "start" in row.table.columns:
        return row.written_time("start"), row.written_time("end")
    if not (hours := _HOURS.fullmatch(row.raw("hours"))):
        mend = "correct the row or, if this is not Nord Pool's sheet, map its columns with --column"
        raise row.bad("hours", "is not a span of hours like '00 - 01'", mend)
    day = row.written_time("day")
    start_h, start_min, end_h, end_min = map(int, hours.groups("0"))
    start = day + timedelta(hours=start_h, minutes=start_min)
    return start, day + timedelta(hours=end_h, minutes=end_min)


FORMAT = TableFormat("Nord Pool", _layout, _read, dates=("dmy", "-"))
