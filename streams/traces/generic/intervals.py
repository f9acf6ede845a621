"""The interval of each row of power prices, from its start, its end or both."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from streams.traces.cells import local_moment
from streams.traces.generic.hours import label_of
from streams.traces.generic.times import Times
from streams.traces.power.clocks import DAY, HOUR, LocalClock
from streams.traces.tables import Row, Table
from streams.traces.tables.repeated_hour import clock_change

_INSTANT = timedelta.resolution


class Interval(NamedTuple):
    row: Row
    zone: str
    start: datetime
    end: datetime


def has_price(row: Row) -> bool:
    return row.has("price_per_mwh")


def zone_of(row: Row) -> str:
    return row.text("zone") or row.table.options.use("zone") or ""


class Intervals:
    """Iterating yields the rows that have a price and a place in time, and counts the rest."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self.times = times = Times(table, ("start", "time", "end"), has_price)
        self._has_both_ends = "end" in table.columns and not times.are_ends
        self._are_hours = bool(times.hours and times.hours.are_whole) and not self._has_both_ends
        self._old_clock_days = self._find_old_clock_days() if times.are_ends else set()

    def __iter__(self) -> Iterator[Interval]:
        lengths = {} if self._has_both_ends or self._are_hours else self._lengths()
        for row, zone, moment in self._moments(iter(self._table)):
            if not has_price(row):
                row.table.skip("rows without a price")
            elif self._has_both_ends:
                yield Interval(row, zone, moment, self._end(row, moment))
            elif length := HOUR if self._are_hours else lengths.get((zone, moment)):
                start = moment - length if self.times.are_ends else moment
                yield Interval(row, zone, start, start + length)
            else:
                mend = f"add a column `{'start' if self.times.are_ends else 'end'}`"
                raise row.error("one price does not show how long it holds", mend)

    def _moments(self, rows: Iterator[Row]) -> Iterator[tuple[Row, str, datetime]]:
        """Yield each row's zone and its start, or its end where the times are ends."""
        for row in rows:
            if self._are_hours and not has_price(row):
                # Sheets keep an empty 25th row for each day.
                row.table.skip("rows without a price")
                continue
            zone, (written, repeat) = zone_of(row), self.times.stamp(row)
            clock = LocalClock(written.tzinfo or row.zone(self.times.field))
            if self._outlasts_skipped_hour(row, written.replace(tzinfo=clock.zone)):
                yield row, zone, written.replace(tzinfo=clock.zone).astimezone(UTC)
                continue
            early = _INSTANT * ((zone, written.date()) in self._old_clock_days)
            if moment := clock.utc(row, written - early, zone, repeat):
                yield row, zone, moment + early

    def _written_ends(self, row: Row) -> tuple[datetime, datetime]:
        start = self.times.stamp(row).written
        start = start.replace(tzinfo=start.tzinfo or row.zone(self.times.field))
        if not (self.times.hours and (label := label_of(row.raw("end")))):
            return start, local_moment(row, "end")
        end = start.replace(hour=0, minute=0) + label.since_midnight
        is_overnight = end <= start and clock_change(start) != "repeated"
        return start, end + DAY * is_overnight

    def _end(self, row: Row, start_utc: datetime) -> datetime:
        start, end = self._written_ends(row)
        # Both passes of the repeated hour may be written as 02:00 to 03:00.
        if clock_change(start) == "repeated" and timedelta() < _on_the_clock(start, end) <= HOUR:
            return start_utc + _on_the_clock(start, end)
        ends = [end.replace(fold=fold).astimezone(UTC) for fold in (0, 1)]
        return next((each for each in ends if each > start_utc), ends[0])

    def _outlasts_skipped_hour(self, row: Row, local: datetime) -> bool:
        """Say whether a time that the clocks skip begins a longer interval, such as a day."""
        if clock_change(local) != "skipped":
            return False
        if self._has_both_ends:
            return _on_the_clock(*self._written_ends(row)) > HOUR
        return ":" not in row.raw(self.times.field) and not self.times.hours

    def _find_old_clock_days(self) -> set[tuple[str, date]]:
        """Find where an interval's end is named by the clock that ran during it.

        So the hour before the clocks go forward ends at 02:00, not 03:00, and both passes of the
        repeated hour end at the same time.
        """
        edges: Counter[tuple[str, date]] = Counter()
        for row in filter(has_price, self._table.preview()):
            written = self.times.stamp(row).written
            local = written.replace(tzinfo=written.tzinfo or row.zone(self.times.field))
            changes = clock_change(local - _INSTANT), clock_change(local)
            if changes == (None, "skipped") or (self._are_hours and "repeated" in changes):
                edges[zone_of(row), written.date()] += 2
            elif changes == ("repeated", None):
                edges[zone_of(row), written.date()] += 1
        return {day for day, weight in edges.items() if weight > 1}

    def _lengths(self) -> dict[tuple[str, datetime], timedelta]:
        """Work out how long each price holds: up to the zone's next, unless rows are missing."""
        moments = defaultdict(set)
        for _, zone, moment in self._moments(self._table.preview()):
            moments[zone].add(moment)
        lengths = {}
        for zone, unordered in moments.items():
            times = sorted(unordered, reverse=self.times.are_ends)
            if steps := [abs(one - other) for one, other in pairwise(times)]:
                steps.append(steps[-1])
                for index, moment in enumerate(times):
                    step, around = steps[index], steps[max(index - 1, 0) : index + 2]
                    usual = around.count(step) > 1 and index < len(times) - 2
                    shortest = min(steps[max(index - 2, 0) : index + 2])
                    lengths[zone, moment] = step if usual else shortest
        return lengths


def _on_the_clock(start: datetime, end: datetime) -> timedelta:
    return end.replace(tzinfo=None) - start.replace(tzinfo=None)
