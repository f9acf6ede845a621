"""CAISO's locational marginal prices of every market run, from OASIS."""

from collections.abc import Iterator
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from streams.events import PowerPrice
from streams.traces.power.prices import day_ahead, priced, real_time
from streams.traces.tables import Header, Row, Table, TableFormat

_HEADER = Header(
    start="INTERVALSTARTTIME_GMT",
    end="INTERVALENDTIME_GMT",
    node="NODE | NODE_ID",
    market="MARKET_RUN_ID",
    part="LMP_TYPE | XML_DATA_ITEM",
    price="MW | PRC | VALUE",
)
_PRICES = ("LMP", "LMP_PRC")
_COMPONENTS = (
    "MCE",
    "MCC",
    "MCL",
    "MGHG",
    "LMP_ENE_PRC",
    "LMP_CONG_PRC",
    "LMP_LOSS_PRC",
    "LMP_GHG_PRC",
)
_DAY_AHEAD = ("DAM", "RUC")
_REAL_TIME = ("HASP", "RTPD", "RTM", "RTD")
_PACIFIC = ZoneInfo("America/Los_Angeles")


def _read(table: Table) -> Iterator[PowerPrice]:
    for row in table:
        if row.keyword("part", _PRICES + _COMPONENTS) in _COMPONENTS:
            table.skip("rows with a component of a price")
            continue
        start = _utc(row, "start")
        length = _utc(row, "end") - start
        if row.keyword("market", _DAY_AHEAD + _REAL_TIME) in _DAY_AHEAD:
            period = day_ahead(start, length, _PACIFIC)
        else:
            period = real_time(start, length)
        yield from priced(row, "price", row.text("node"), period, "USD")


def _utc(row: Row, field: str) -> datetime:
    written = row.written_time(field)
    return written.astimezone(UTC) if written.tzinfo else written.replace(tzinfo=UTC)


FORMAT = TableFormat("CAISO", _HEADER, _read, mapped={"zone": "node", "price_per_mwh": "price"})
