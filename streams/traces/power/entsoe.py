"""Day-ahead prices from the ENTSO-E Transparency Platform, in its current and older exports."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, tzinfo
from zoneinfo import ZoneInfo

from streams.events import PowerPrice
from streams.traces.power import bidding_zones
from streams.traces.power.clocks import CENTRAL_EUROPE, LocalClock
from streams.traces.power.labels import currency_in, refusal
from streams.traces.power.prices import day_ahead, priced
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
_SEQUENCE = re.compile("[0-9]{1,3}")
_PRICE_AND_CURRENCY = re.compile(r"(.*[0-9])\s*([A-Z]{3})")


def _read(table: Table) -> Iterator[PowerPrice]:
    if error := refusal(table.file, table.header[table.columns["price"]]):
        raise error
    clocks = {name: LocalClock(zone) for name, zone in _CLOCKS.items()}
    numbered = table.preview() if "sequence" in table.columns else ()
    auctions = ((_area(row), _sequence(row)) for row in numbered if row.has("price"))
    chosen = bidding_zones.chosen_auctions(table.file, auctions)
    for row in table:
        area = _area(row)
        if "sequence" in table.columns and _sequence(row) != chosen.get(area, _sequence(row)):
            table.skip("rows of a zone's second auction")
            continue
        clock = clocks.get(table.key("interval").removeprefix("mtu")[:3])
        if clock is None:
            raise row.bad("interval", "is in no known time zone", "head the column 'MTU (UTC)'")
        if interval := clock.interval(row, *_ends(row), area):
            if "area" not in table.columns and "sequence" not in table.columns:
                auction = bidding_zones.unnumbered_auction(area, *interval)
                bidding_zones.warn_unless_main(table.file, area, auction)
            period, currency = day_ahead(*interval, CENTRAL_EUROPE), _take_currency(row)
            yield from priced(row, "price", area, period, currency)


def _ends(row: Row) -> tuple[datetime, datetime]:
    ends = _DASH.split(row.raw("interval"))
    if len(ends) != 2:
        raise row.bad("interval", "is not two times with ' - ' between them")
    return row.written_time("interval", ends[0]), row.written_time("interval", ends[1])


def _sequence(row: Row) -> int:
    number = _SEQUENCE.search(row.raw("sequence"))
    return int(number[0]) if number else bidding_zones.MAIN_AUCTION


def _area(row: Row) -> str:
    if "area" in row.table.columns:
        return _AREA.sub("", row.text("area"))
    for name in row.table.header:
        if _AREA.match(name):
            return _AREA.sub("", name).upper()
    zone: str | None = row.table.options.use("zone")
    if not zone:
        raise row.table.file.error("the header names no bidding zone", "give it, as in --zone FI")
    return zone


def _take_currency(row: Row) -> str:
    """Find the price's currency. Under "[Currency/MWh]" it is taken out of the price's own cell."""
    if not row.has("price"):
        return ""
    column = row.table.columns["price"]
    if both := _PRICE_AND_CURRENCY.fullmatch(row.cells[column]):
        row.cells[column] = both[1]
        return both[2]
    if row.has("currency"):
        return row.text("currency").upper()
    currency = currency_in(row.table.header[column]) or row.table.options.use("currency")
    if not currency:
        raise row.bad("price", "has no currency", "give it, as in --currency EUR")
    return currency


FORMAT = TableFormat(
    "ENTSO-E", _HEADER, _read, dates=("dmy", "/"), mapped={"zone": "area", "price_per_mwh": "price"}
)
