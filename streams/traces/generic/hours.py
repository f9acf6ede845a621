"""Times that are written as a date and, in another column, an hour of that day."""

import re
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, time, timedelta, tzinfo
from functools import lru_cache
from typing import NamedTuple

from streams.traces.power.clocks import DAY, HOUR
from streams.traces.tables import Row, Table
from streams.traces.tables.dates import time_of_day
from streams.traces.tables.repeated_hour import clock_change

_LABEL = re.compile(
    r"(?:h[a-z]* ?)?(?P<hour>[0-9]{1,2})(?:[.,]0|(?P<minutes>[:.][0-5][0-9](?::00)?))?"
    r" ?(?:(?P<half>[ap]m)|(?P<repeat>[x*b])|a|(?P<span>[-\u2013] ?[0-9]{1,2}(?::[0-5][0-9])?))?",
    re.IGNORECASE,
)
_ENDING_FIELDS = ("hour_ending", "end")


class Label(NamedTuple):
    """An hour as "7", "HE07", "02X", "07:15" or "07 - 08" gives it."""

    since_midnight: timedelta
    is_repeat: bool
    is_clock: bool
    is_span: bool


class Stamp(NamedTuple):
    """A row's time, which is naive if it is local, and whether it is marked as the repeat."""

    written: datetime
    repeat: bool | None = None


@lru_cache(maxsize=512)
def label_of(text: str) -> Label | None:
    if parts := _LABEL.fullmatch(" ".join(text.split())):
        is_clock = bool(parts["minutes"] or parts["half"])
        with suppress(ValueError):
            since = int(parts["hour"]) * HOUR
            if is_clock:
                since = time_of_day(
                    parts["hour"] + (parts["minutes"] or ":00") + (parts["half"] or "")
                )
            if since <= DAY + HOUR:
                return Label(since, bool(parts["repeat"]), is_clock, bool(parts["span"]))
    return None


@dataclass
class _ChangeDay:
    """The hours that a table has for a day on which the clocks change."""

    changed: timedelta
    """When the repeated or skipped hour begins."""
    is_long: bool
    hours: set[timedelta] = field(default_factory=set)
    has_marks: bool = False
    has_repeat_called_25: bool = False


class HourColumn:
    """Reads a table's dates and hours. Making one looks through the rows for which `counts`."""

    def __init__(
        self, table: Table, date_field: str, hour_field: str, counts: Callable[[Row], bool]
    ) -> None:
        self._date_field, self._hour_field = date_field, hour_field
        self._is_one_cell = table.columns[date_field] == table.columns[hour_field]
        self._change_days: dict[datetime, _ChangeDay] = {}
        self._midnight_is_24 = False
        hours, has_spans = self._survey(table, counts)
        self.are_whole = not any(hour % HOUR for hour in hours)
        """Whether each row is for one hour."""
        self.are_ends = not has_spans and self._tell_ends(table, hours)

    def stamp(self, row: Row) -> Stamp:
        """Give the start of the row's interval, or its end if `are_ends`."""
        day, label = self._cells(row)
        since, change = label.since_midnight, self._change_days.get(day)
        if self._midnight_is_24 and not since:
            since = DAY
        first = HOUR if self.are_ends and self.are_whole else timedelta()
        last = DAY if self.are_ends or not self.are_whole else DAY - HOUR
        if change and self.are_whole:
            if change.has_repeat_called_25 and since > last:
                return Stamp(day + change.changed + first, repeat=True)
            if _counts_elapsed_hours(change, first, last):
                return Stamp(day.replace(tzinfo=row.zone(self._date_field)).astimezone(UTC) + since)
        if since > last or (since < first and not label.is_clock):
            span = "1 to 24" if self.are_ends else "0 to 23"
            mend = "check --timezone, and whether it is an hour_ending or an hour_beginning"
            raise row.bad(self._hour_field, f"is not an hour from {span}", mend)
        if label.is_repeat and not (change and change.is_long and since - first == change.changed):
            cause = "is marked as repeated, but the clocks did not repeat that hour"
            raise row.bad(self._hour_field, cause, "check --timezone")
        is_marked = change and (change.has_marks or change.has_repeat_called_25)
        return Stamp(day + since, label.is_repeat if is_marked else None)

    def _cells(self, row: Row) -> tuple[datetime, Label]:
        date_text, text = None, row.raw(self._hour_field)
        if self._is_one_cell:
            date_text, _, text = text.rpartition(" ")
        if not (label := label_of(text)):
            raise row.bad(self._hour_field, "is not an hour like 7, 07:00 or 02X")
        day = row.written_time(self._date_field, date_text)
        if day.time() != time():
            raise row.bad(self._date_field, "has an hour already", "do not map the other column")
        return day, label

    def _survey(self, table: Table, counts: Callable[[Row], bool]) -> tuple[set[timedelta], bool]:
        """Note the days on which the clocks change. Give the hours, and whether any is a span."""
        hours, has_spans = set(), False
        latest: defaultdict[str, tuple[datetime | None, timedelta]]
        latest = defaultdict(lambda: (None, timedelta()))
        for row in filter(counts, table.preview()):
            day, label = self._cells(row)
            since, (latest_day, latest_since) = label.since_midnight, latest[row.raw("zone")]
            low, high = sorted((since, latest_since)) if day == latest_day else (DAY, DAY)
            # A spreadsheet shows 24:00 as 00:00, which then lies beside the same day's 23:00.
            self._midnight_is_24 |= label.is_clock and not low and high >= DAY - HOUR
            changed = None if day.tzinfo else _change_on(day, row.zone(self._date_field))
            if changed:
                change = self._change_days.setdefault(day, _ChangeDay(*changed))
                change.hours.add(since)
                change.has_marks |= label.is_repeat
                change.has_repeat_called_25 |= high > DAY and low == change.changed + HOUR
            # On the long day, 24 may begin the last hour.
            if not (changed and changed[1] and since == DAY):
                hours.add(since)
            has_spans |= label.is_span
            latest[row.raw("zone")] = day, since
        return hours, has_spans

    def _tell_ends(self, table: Table, hours: set[timedelta]) -> bool:
        if self._hour_field != "hour":
            self._midnight_is_24 &= self._hour_field in _ENDING_FIELDS
            return self._hour_field in _ENDING_FIELDS
        has_0, has_24 = timedelta() in hours, max(hours, default=DAY) >= DAY
        if has_0 == has_24 or self._midnight_is_24:
            name = table.header[table.columns["hour"]]
            raise table.file.error(
                f"its column {name!r} does not show whether an hour is named by its end (1 to 24) "
                "or by its beginning (0 to 23)",
                f"give --column {f'hour_ending={name}'!r} or --column {f'hour_beginning={name}'!r}",
            )
        return has_24


def _counts_elapsed_hours(change: _ChangeDay, first: timedelta, last: timedelta) -> bool:
    """Say whether a day's 23 or 25 hours are numbered through, whatever the clock shows."""
    if change.is_long:
        return max(change.hours) > last and not change.has_repeat_called_25
    skipped = change.changed + first
    return max(change.hours) == last - HOUR and {skipped - HOUR, skipped} <= change.hours


@lru_cache(maxsize=512)
def _change_on(day: datetime, zone: tzinfo) -> tuple[timedelta, bool] | None:
    for hour in range(24):
        if change := clock_change(day.replace(hour=hour, tzinfo=zone)):
            return hour * HOUR, change == "repeated"
    return None
