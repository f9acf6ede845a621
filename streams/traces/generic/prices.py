"""Spot and power prices from any table."""

from collections.abc import Iterator
from datetime import UTC, datetime

from streams.errors import quoted
from streams.events import PowerPrice, SpotPrice
from streams.traces.cells import local_moment
from streams.traces.generic.intervals import Interval, Intervals, zone_of
from streams.traces.generic.times import Times
from streams.traces.power.clocks import HOUR
from streams.traces.power.labels import quantity_in
from streams.traces.power.prices import real_time
from streams.traces.spot import product_name
from streams.traces.tables import Table


def read_spot(table: Table) -> Iterator[SpotPrice]:
    times = Times(table, ["time"], lambda row: row.has("price_per_hour"))
    for row in table:
        if not row.has("price_per_hour"):
            table.skip("rows without a price")
            continue
        series = {
            "instance_type": row.text("instance_type") or table.options.use("instance_type") or "",
            "zone": zone_of(row),
            "product": product_name(row.text("product")),
        }
        time = times.moment(row, tuple(series.values()))
        yield row.event(SpotPrice, time=time, price_per_hour=row.number("price_per_hour"), **series)


def read_power(table: Table) -> Iterator[PowerPrice]:
    heading = table.header[table.columns["price_per_mwh"]]
    # No error, as the user chose the column, and CAISO heads its prices "MW".
    if (quantity := quantity_in(heading)) not in (None, "prices"):
        table.file.warnings.add(
            f"the column {quoted(heading)} seems to hold {quantity}, but is read as prices per "
            "MWh; convert it, or map another, if that is so"
        )
    intervals = Intervals(table)
    for interval in intervals:
        row = interval.row
        yield row.event(
            PowerPrice,
            time=_published(interval, intervals.times),
            zone=interval.zone,
            start=interval.start,
            end=interval.end,
            price_per_mwh=row.number("price_per_mwh"),
            currency=(row.text("currency") or table.options.use("currency") or "").upper(),
        )


def _published(interval: Interval, times: Times) -> datetime:
    """Give the time at which a price became known, erring late where the table leaves it open."""
    row, _, start, end = interval
    if row.has("time") and "time" not in times.fields:
        if row.table.columns["time"] == row.table.columns[times.field]:
            return start
        local = local_moment(row, "time")
        return max(local.replace(fold=fold).astimezone(UTC) for fold in (0, 1))
    # No real-time market has intervals of over an hour, so such a price is taken for a tariff.
    return start if end - start > HOUR else real_time(start, end - start).published
