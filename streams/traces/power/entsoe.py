"""Day-ahead prices from the ENTSO-E Transparency Platform, in its current and older exports."""

import re
from collections.abc import Iterator
from datetime import UTC, tzinfo
from zoneinfo import ZoneInfo

from streams.events import PowerPrice
from streams.traces.power.clocks import CENTRAL_EUROPE, LocalClock
from streams.traces.power.prices import currency_in, day_ahead, priced
from streams.traces.tables import Header, Row, Table, TableFormat

_HEADER = Header(
    interval="MTU*",
    price="Day-ahead Price*",
    area="Area",
    sequence="Sequence",
    currency="Currency",
    optional=["area", "sequence", "currency"],
)
_CLOCKS: dict[str, tzinfo] = {
    "utc": UTC,
    "wet": ZoneInfo("Europe/Lisbon"),
    "cet": CENTRAL_EUROPE,
    "eet": ZoneInfo("Europe/Helsinki"),
}
_DASH = re.compile(r"\s[-\u2013]\s")
_AREA = re.compile(r"\s*BZN\s*\|\s*", re.IGNORECASE)


def _read(table: Table) -> Iterator[PowerPrice]:
    clocks = {name: LocalClock(zone) for name, zone in _CLOCKS.items()}
    main_auction: dict[str, str] = {}
    for row in table.preview() if "sequence" in table.columns else ():
        if sequence := _sequence(row):
            area = _area(row)
            main_auction[area] = min(sequence, main_auction.get(area, sequence))
    for row in table:
        area = _area(row)
        if _sequence(row) not in ("", main_auction.get(area)):
            table.skip("rows of a zone's second auction")
            continue
        clock = clocks.get(table.key("interval").removeprefix("mtu")[:3])
        if clock is None:
            raise row.bad("interval", "is in no known time zone", "head the column 'MTU (UTC)'")
        ends = _DASH.split(row.raw("interval"))
        if len(ends) != 2:
            raise row.bad("interval", "is not two times with ' - ' between them")
        start, end = (row.written_time("interval", part) for part in ends)
        if interval := clock.interval(row, start, end, area):
            period = day_ahead(*interval, CENTRAL_EUROPE)
            yield from priced(row, "price", area, period, _currency(row))


def _sequence(row: Row) -> str:
    return "".join(filter(str.isdigit, row.raw("sequence")))


def _area(row: Row) -> str:
    if "area" in row.table.columns:
        return _AREA.sub("", row.text("area"))
    for name in row.table.header:
        if _AREA.match(name):
            return _AREA.sub("", name).upper()
    raise row.error("the header names no bidding zone", "add a column headed like 'BZN|FI'")


def _currency(row: Row) -> str:
    heading = row.table.header[row.table.columns["price"]]
    currency = row.text("currency").upper() if row.has("currency") else currency_in(heading)
    if currency is None and row.has("price"):
        raise row.bad("price", "has no currency", "head the column 'Day-ahead Price [EUR/MWh]'")
    return currency or ""


FORMAT = TableFormat(
    "ENTSO-E", _HEADER, _read, dates=("dmy", "/"), mapped={"zone": "area", "price_per_mwh": "price"}
)
