"""What all power formats share: publication times and missing prices."""

from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import lru_cache
from typing import NamedTuple

from streams.events import PowerPrice
from streams.traces.power.clocks import DAY, day_ending
from streams.traces.tables import Row
from streams.traces.tables.row import Field

# ERCOT posts about two minutes after the end. For the other operators this is an assumption.
_POSTING_DELAY = timedelta(minutes=5)


class Period(NamedTuple):
    """The interval that a price is for, and when it became known, all in UTC."""

    start: datetime
    end: datetime
    published: datetime

    def at_price(self, zone: str, price_per_mwh: float, currency: str) -> PowerPrice:
        """Make the event. A bad value raises `ValidationError`."""
        return PowerPrice(
            time=self.published,
            zone=zone,
            start=self.start,
            end=self.end,
            price_per_mwh=price_per_mwh,
            currency=currency,
        )


def real_time(start: datetime, length: timedelta) -> Period:
    """Describe an interval whose price is published a few minutes after it ends."""
    end = start + length
    return Period(start, end, end + _POSTING_DELAY)


def day_ahead(
    start: datetime, length: timedelta, market_zone: tzinfo, results_at: time = time(13)
) -> Period:
    """Describe an interval whose price is published at `results_at`, local time, a day ahead.

    An average over several days is known only with the results for the last of them.
    """
    end = start + length
    last_day = day_ending(end.astimezone(market_zone))
    return Period(start, end, _on_day_before(last_day, results_at, market_zone))


@lru_cache(maxsize=64)
def _on_day_before(day: date, at: time, zone: tzinfo) -> datetime:
    return datetime.combine(day - DAY, at, zone).astimezone(UTC)


def priced(row: Row, field: Field, zone: str, period: Period, currency: str) -> list[PowerPrice]:
    """Give the cell's price as a list of one event. A cell without a price is skipped."""
    if not row.has(field):
        row.table.skip("cells without a price")
        return []
    price = row.number(field)
    return [row.event(period.at_price, zone=zone, price_per_mwh=price, currency=currency)]
