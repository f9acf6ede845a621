"""NYISO's day-ahead and real-time locational based marginal prices."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from streams.events import PowerPrice
from streams.traces.power.clocks import EASTERN_US, HOUR, LocalClock
from streams.traces.power.prices import day_ahead, priced, real_time
from streams.traces.tables import Header, Table, TableFormat

_HEADER = Header(
    time="Time Stamp | Eastern Date Hour | RTD End Time Stamp",
    zone="Name | Zone Name",
    price="LBMP* | DAM Zonal LBMP | RTD Zonal LBMP",
)
_DISPATCH = timedelta(minutes=5)
_QUARTER = timedelta(minutes=15)


def _read(table: Table) -> Iterator[PowerPrice]:
    by_dispatch = table.key("price").startswith("rtd") or any(
        row.written_time("time").minute for row in table.preview()
    )
    # Hourly averages of real-time prices differ from day-ahead prices in nothing but the name.
    averaged = "rtlbmp" in table.file.base_name.lower()
    clock = LocalClock(EASTERN_US)
    usual = _usual_length(table) if by_dispatch else HOUR
    previous: dict[str, datetime] = {}
    for row in table:
        zone = row.text("zone")
        moment = clock.utc(row, row.written_time("time"), zone)
        if moment is None:
            continue
        if by_dispatch:
            # The stamp is the interval's end, and some dispatches run short or long.
            since = moment - previous.get(zone, moment)
            length = since if timedelta() < since <= _QUARTER else usual
            period, previous[zone] = real_time(moment - length, length), moment
        else:
            period = real_time(moment, HOUR) if averaged else day_ahead(moment, HOUR, EASTERN_US)
        yield from priced(row, "price", zone, period, "USD")


def _usual_length(table: Table) -> timedelta:
    """Give the length of an interval that follows no other: the first, or one after a gap."""
    minutes = set()
    for row in table.preview():
        minutes.add(minute := row.written_time("time").minute)
        if minute % 15:
            return _DISPATCH
    # One stamp alone may be any dispatch that happens to end a quarter hour.
    return _QUARTER if len(minutes) > 1 else _DISPATCH


FORMAT = TableFormat("NYISO", _HEADER, _read, dates=("mdy", "/"), mapped={"price_per_mwh": "price"})
