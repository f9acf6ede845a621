"""Find how a table gives its rows' times: whole, as a date and an hour, or as seconds from zero."""

from collections.abc import Callable, Hashable, Sequence
from datetime import UTC, datetime, time
from itertools import islice

from streams.traces.cells import counts_seconds, in_row_order, written_moment
from streams.traces.generic.hours import HourColumn, Stamp, label_of
from streams.traces.power.clocks import HOUR
from streams.traces.tables import Row, Table
from streams.traces.tables.dates import date_readings
from streams.traces.tables.repeated_hour import clock_change

HOUR_FIELDS = ("hour_ending", "hour_beginning", "hour")


class Times:
    """The times of a table, from the first of `fields` that it has. Some rows may not `count`."""

    def __init__(
        self, table: Table, fields: Sequence[str], counts: Callable[[Row], bool] = bool
    ) -> None:
        fields = [field for field in (*fields, "date") if field in table.columns]
        self.hours: HourColumn | None = None
        if parts := _date_and_hour(table, fields):
            self.field, self.hours = parts[0], HourColumn(table, *parts, counts)
        else:
            self.field = fields[0]
            _check_for_hours(table, self.field)
            _set_origin(table, self.field)
        self.fields = parts or (self.field,)
        self.are_ends = self.hours.are_ends if self.hours else self.field == "end"

    def stamp(self, row: Row) -> Stamp:
        return self.hours.stamp(row) if self.hours else Stamp(written_moment(row, self.field))

    def moment(self, row: Row, series: Hashable = None) -> datetime:
        """Give the UTC of a job or of a series' tick. A whole hour counts from its start."""
        written, repeat = self.stamp(row)
        early = HOUR if self.hours and self.are_ends and self.hours.are_whole else 0 * HOUR
        local = (written - early).replace(tzinfo=written.tzinfo or row.zone(self.field))
        if early and clock_change(local) == "skipped":
            return (local + early).astimezone(UTC) - early
        if repeat is None:
            return in_row_order(row, local, series)
        return local.replace(fold=int(repeat)).astimezone(UTC)


def _date_and_hour(table: Table, fields: list[str]) -> tuple[str, str] | None:
    """Name the fields of the date and of the hour, if the times are in such parts."""
    mapped = {field for field, _ in table.format.heeded(table.header, table.columns, table.options)}
    hour_fields = [field for field in HOUR_FIELDS if field in table.columns]
    if chosen := [field for field in hour_fields if field in mapped]:
        dates = sorted(fields, key=lambda field: (field not in mapped, field != "date"))
        return (*dates, chosen[0])[0], chosen[0]
    if not (first := next(table.preview(), None)):
        return None
    if (day := next((f for f in reversed(fields) if _is_date(first.raw(f))), None)) is not None:
        for field in fields:
            # A mere number under `time` says neither that it is an hour nor which end.
            if (label := label_of(first.raw(field))) and (label.is_clock or field != "time"):
                return day, field
    if hour_fields and "end" not in table.columns:
        are_dates = all(_is_date(row.raw(fields[0])) for row in table.preview())
        return (fields[0], hour_fields[0]) if are_dates else None
    return None


def _is_date(text: str) -> bool:
    readings = date_readings(text).values()
    return any(reading.time() == time() and not reading.tzinfo for reading in readings)


def _check_for_hours(table: Table, field: str) -> None:
    for row in islice(table.preview(), 1):
        day, _, hour = row.raw(field).rpartition(" ")
        if _is_date(day) and label_of(hour) and not date_readings(row.raw(field)):
            mend = "map the column to hour_ending or hour_beginning instead"
            raise row.bad(field, "is a date and the number of an hour", mend)


def _set_origin(table: Table, field: str) -> None:
    options = table.options
    are_seconds = counts_seconds(row.raw(field) for row in table.preview())
    if options.log_start_s is None:
        if are_seconds:
            cause = f"the times in {table.header[table.columns[field]]!r} are plain numbers"
            mend = "if they count seconds, say from when, as in --log-start 2025-03-01"
            mend += "; if they are hours of a day, map them to hour_ending or hour_beginning"
            raise table.file.error(cause, mend)
    # A spreadsheet's numbers for days look the same, but have a fraction for the time of day.
    elif are_seconds or all(_is_short_count(row.raw(field)) for row in table.preview()):
        table.origin_s = options.use("log_start_s")
        if options.duration_unit_s != 1:
            table.file.warnings.add("its times are read as seconds, whatever --duration-unit says")


def _is_short_count(text: str) -> bool:
    return text.isdigit() and len(text) == 5
