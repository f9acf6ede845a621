"""ERCOT's day-ahead and real-time settlement point prices, from the API or the MIS reports."""

import re
from collections.abc import Iterator
from datetime import time, timedelta
from zoneinfo import ZoneInfo

from streams.events import PowerPrice
from streams.traces.power.clocks import HOUR, LocalClock
from streams.traces.power.prices import day_ahead, priced, real_time
from streams.traces.tables import Header, Row, Table, TableFormat
from streams.traces.tables.dates import time_of_day

_HEADER = Header(
    day="DeliveryDate",
    hour="HourEnding | DeliveryHour",
    quarter="DeliveryInterval",
    point="SettlementPoint | SettlementPointName | BusName",
    kind="SettlementPointType",
    price="SettlementPointPrice | LMP",
    repeat="DSTFlag | Repeated Hour Flag",
    optional=["quarter", "kind", "repeat"],
)
_CENTRAL = ZoneInfo("America/Chicago")
_QUARTER = timedelta(minutes=15)
_RESULTS_AT = time(13, 30)


def _read(table: Table) -> Iterator[PowerPrice]:
    clock = LocalClock(_CENTRAL)
    for row in table:
        if row.text("kind").upper().endswith("EW"):
            table.skip("rows with a zone's second, energy-weighted price")
            continue
        point, by_quarter = row.text("point"), "quarter" in table.columns
        written = row.written_time("day") + _hour_ending(row) - HOUR
        if by_quarter:
            if (quarter := row.number("quarter")) not in (1, 2, 3, 4):
                raise row.bad("quarter", "is not 1, 2, 3 or 4")
            written += (quarter - 1) * _QUARTER
        repeat = row.flag("repeat") if row.has("repeat") else None
        if start := clock.utc(row, written, point, repeat):
            if by_quarter:
                period = real_time(start, _QUARTER)
            else:
                period = day_ahead(start, HOUR, _CENTRAL, _RESULTS_AT)
            yield from priced(row, "price", point, period, "USD")


def _hour_ending(row: Row) -> timedelta:
    text = row.raw("hour")
    try:
        ending = time_of_day(re.sub(r"^(\d+)([.,]0+)?$", r"\1:00", text))
    except ValueError:
        raise row.bad("hour", "is not an hour from 1 to 24") from None
    if ending % HOUR or not (ending or ":" in text):
        raise row.bad("hour", "is not an hour from 1 to 24")
    # A spreadsheet shows 24:00 as 00:00.
    return ending or 24 * HOUR


FORMAT = TableFormat(
    "ERCOT", _HEADER, _read, dates=("mdy", "/"), mapped={"zone": "point", "price_per_mwh": "price"}
)
