"""AEMO's regional reference prices, from the PRICE_AND_DEMAND files."""

from collections.abc import Iterator
from datetime import UTC, timedelta, timezone

from streams.events import PowerPrice
from streams.traces.power.clocks import day_ending, lengths_by_day
from streams.traces.power.prices import priced, real_time
from streams.traces.tables import Header, Table, TableFormat

_HEADER = Header(region="REGION | REGIONID", end="SETTLEMENTDATE", price="RRP")
# The market keeps standard time all year, in every state.
_MARKET_TIME = timezone(timedelta(hours=10))
_LONGEST = timedelta(minutes=30)


def _read(table: Table) -> Iterator[PowerPrice]:
    lengths = lengths_by_day((row.written_time("end") for row in table.preview()), are_ends=True)
    for row in table:
        written = row.written_time("end")
        length = min(lengths[day_ending(written)], _LONGEST)
        end = written.replace(tzinfo=written.tzinfo or _MARKET_TIME).astimezone(UTC)
        yield from priced(row, "price", row.text("region"), real_time(end - length, length), "AUD")


FORMAT = TableFormat("AEMO", _HEADER, _read, mapped={"zone": "region", "price_per_mwh": "price"})
