"""AEMO's regional reference prices, from the PRICE_AND_DEMAND files and the MMS reports."""

from collections.abc import Iterator
from datetime import UTC, date, timedelta, timezone

from streams.events import PowerPrice
from streams.traces.power.clocks import day_ending, lengths_by_day
from streams.traces.power.prices import priced, real_time
from streams.traces.tables import Header, Row, Table, TableFormat

_HEADER = Header(
    region="REGION | REGIONID",
    end="SETTLEMENTDATE",
    price="RRP",
    intervention="INTERVENTION",
    optional=["intervention"],
)
# The market keeps standard time all year, in every state.
_MARKET_TIME = timezone(timedelta(hours=10))
_DISPATCH = timedelta(minutes=5)
_HALF_HOUR = timedelta(minutes=30)
_FIRST_DAY_SETTLED_BY_DISPATCH = date(2021, 10, 1)
# An MMS report names the table in the second cell of each line.
_DISPATCH_TABLES = ("DISPATCH", "DREGION")
_TRADING_TABLES = ("TRADING", "TREGION")


def _read(table: Table) -> Iterator[PowerPrice]:
    lengths = lengths_by_day((row.written_time("end") for row in table.preview()), are_ends=True)
    reported = table.preview() if table.header[0] == "I" else ()
    traded = {_day(row) for row in reported if row.raw(1) in _TRADING_TABLES}
    for row in table:
        if row.has("intervention") and row.number("intervention"):
            table.skip("rows of an intervention's physical run, which sets no price")
            continue
        day, written = _day(row), row.written_time("end")
        if row.raw(1) in _DISPATCH_TABLES and day in traded:
            table.skip("dispatch prices of days that have trading prices")
            continue
        length = _stated_length(row.raw(1), day) or min(lengths[day], _HALF_HOUR)
        end = written.replace(tzinfo=written.tzinfo or _MARKET_TIME).astimezone(UTC)
        yield from priced(row, "price", row.text("region"), real_time(end - length, length), "AUD")


def _day(row: Row) -> date:
    return day_ending(row.written_time("end"))


def _stated_length(mms_table: str, day: date) -> timedelta | None:
    """Go by the table's name, since a report of a single interval shows no grid."""
    if mms_table in _TRADING_TABLES:
        return _HALF_HOUR if day < _FIRST_DAY_SETTLED_BY_DISPATCH else _DISPATCH
    return _DISPATCH if mms_table in _DISPATCH_TABLES else None


FORMAT = TableFormat("AEMO", _HEADER, _read, mapped={"zone": "region", "price_per_mwh": "price"})
