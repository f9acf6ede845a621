"""Local times across daylight-saving changes, and the lengths of intervals."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from zoneinfo import ZoneInfo

from streams.traces.tables import Row
from streams.traces.tables.repeated_hour import clock_change

HOUR = timedelta(hours=1)
DAY = timedelta(days=1)
CENTRAL_EUROPE = ZoneInfo("Europe/Brussels")
EASTERN_US = ZoneInfo("America/New_York")
_USUAL_MINUTES = (60, 30, 15)


class LocalClock:
    """Turns the times of a table's rows into UTC, however the rows are sorted."""

    def __init__(self, zone: tzinfo) -> None:
        self.zone = zone

    def utc(
        self, row: Row, written: datetime, series: Hashable = None, repeat: bool | None = None
    ) -> datetime | None:
        """Convert a local time to UTC, or give None for a row to pass over.

        A row at a time that the clocks skip in spring is counted as skipped. For autumn's repeated
        hour, `repeat` says whether the second is meant. Without it, the order of the rows of the
        same `series` decides.
        """
        local, order = written.replace(tzinfo=written.tzinfo or self.zone), row.table.row_order
        row.table.options.confirm_timezone(local)
        if clock_change(local) == "skipped":
            row.table.skip("rows in the hour that the clocks skip")
            return None
        fold = int(bool(repeat))
        if repeat is None or order.is_rehearsing:
            fold, evidence = order.pass_of(row.line, local, series, are_distinct=True)
            if evidence == "disordered":
                cause = f"{written:%Y-%m-%d %H:%M} came twice in {local.tzinfo}, and the rows are "
                cause += "not in an order that tells which this is"
                raise row.error(cause, "use the rows in the order of the export")
        return None if order.is_rehearsing else local.replace(fold=fold).astimezone(UTC)

    def interval(
        self, row: Row, start: datetime, end: datetime, series: Hashable = None
    ) -> tuple[datetime, timedelta] | None:
        """Give the start in UTC and the length of an interval with both ends written."""
        start_utc = self.utc(row, start, series)
        if start_utc is None:
            return None
        written_length = end.replace(tzinfo=None) - start.replace(tzinfo=None)
        if start.time() == end.time() == time() and written_length >= DAY:
            return start_utc, end.replace(tzinfo=end.tzinfo or self.zone) - start_utc
        # Around a change of the clocks, publishers' ends are out by whole hours.
        return start_utc, written_length % HOUR or HOUR


def day_ending(end: datetime) -> date:
    """Give the day of an interval from its end: midnight closes the day before."""
    return (end - timedelta.resolution).date()


def lengths_by_day(times: Iterable[datetime], *, are_ends: bool = False) -> dict[date, timedelta]:
    """Give each day's interval length: the longest of 60, 30, 15 and 5 minutes that fits."""
    minutes: defaultdict[date, set[int]] = defaultdict(set)
    for moment in times:
        day = day_ending(moment) if are_ends else moment.date()
        minutes[day].add(moment.hour * 60 + moment.minute)
    finest = _grid(set().union(*minutes.values()))
    return {day: _grid(seen) if len(seen) > 1 else finest for day, seen in minutes.items()}


def _grid(minutes: set[int]) -> timedelta:
    fitting = (step for step in _USUAL_MINUTES if not any(minute % step for minute in minutes))
    return timedelta(minutes=next(fitting, 5))
