"""PJM's day-ahead and real-time locational marginal prices, from Data Miner 2."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime, time

from streams.events import PowerPrice
from streams.traces.power.clocks import EASTERN_US, HOUR, LocalClock, lengths_by_day
from streams.traces.power.prices import day_ahead, priced, real_time
from streams.traces.tables import Header, Table, TableFormat

_HEADER = Header(
    start="datetime_beginning_utc | datetime_beginning_ept",
    node="pnode_name",
    node_id="pnode_id",
    price="total_lmp_da | total_lmp_rt",
    current="row_is_current",
    optional=["node_id", "current"],
)
_FIRST_DAY_OF_EARLIER_RESULTS = datetime(2016, 4, 2, tzinfo=EASTERN_US)


def _read(table: Table) -> Iterator[PowerPrice]:
    clock = LocalClock(UTC if table.key("start").endswith("utc") else EASTERN_US)
    is_day_ahead = table.key("price").endswith("da")
    lengths = lengths_by_day(
        [] if is_day_ahead else (row.written_time("start") for row in table.preview())
    )
    ids = defaultdict(set)
    for row in table.preview():
        ids[row.text("node")].add(row.text("node_id"))
    for row in table:
        if row.has("current") and not row.flag("current"):
            table.skip("rows that a later version replaces")
            continue
        node, written = row.text("node"), row.written_time("start")
        # The buses of one station share its name.
        zone = node if len(ids[node]) == 1 else row.text("node_id")
        if start := clock.utc(row, written, zone):
            if is_day_ahead:
                period = day_ahead(start, HOUR, EASTERN_US, _results_at(start))
            else:
                period = real_time(start, lengths[written.date()])
            yield from priced(row, "price", zone, period, "USD")


def _results_at(start: datetime) -> time:
    """Give PJM's deadline for posting day-ahead prices, which moved on 1 April 2016."""
    return time(13, 30) if start >= _FIRST_DAY_OF_EARLIER_RESULTS else time(16)


FORMAT = TableFormat(
    "PJM", _HEADER, _read, dates=("mdy", "/"), mapped={"zone": "node", "price_per_mwh": "price"}
)
