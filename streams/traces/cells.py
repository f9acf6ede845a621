"""Times and durations as schedulers and databases write them."""

import re
from collections.abc import Hashable, Iterable
from datetime import UTC, datetime, timezone, tzinfo

from streams.times import DAY_S, HOUR_S, parse_duration, unix_time
from streams.traces.tables import Row
from streams.traces.tables.dates import date_readings
from streams.traces.tables.numbers import number_readings
from streams.traces.tables.repeated_hour import clock_change

LAST_TIME_S = datetime(2200, 1, 1, tzinfo=UTC).timestamp()
_CLOCK = re.compile(
    r"(?:([0-9]{1,5})(?:-| days?,? ))?(?:([0-9]{1,6}):)?([0-5]?[0-9]):([0-5][0-9](?:\.[0-9]+)?)"
)


def written_moment(row: Row, field: str) -> datetime:
    """Read a written time, a Unix time in seconds or finer, or seconds from the table's origin.

    It is naive if the cell gives no zone.
    """
    text, table = row.raw(field), row.table
    if time := unix_time(text):
        table.options.confirm_timezone(time)
        return time
    if table.origin_s is not None and not (len(text) > 9 and date_readings(text)):
        if not 0 <= (time_s := table.origin_s + row.number(field)) < LAST_TIME_S:
            raise row.bad(field, "is not a time between 1970 and 2200")
        return datetime.fromtimestamp(time_s, UTC)
    return row.written_time(field)


def counts_seconds(texts: Iterable[str]) -> bool:
    """Say whether a column's times can only be seconds from zero, and not dates or Unix times."""
    for text in texts:
        is_number, is_date = bool(number_readings(text)), bool(date_readings(text))
        if unix_time(text) or is_number != is_date:
            return is_number and not unix_time(text)
    return False


def local_moment(row: Row, field: str, default_zone: tzinfo | None = None) -> datetime:
    """Read a time in its own zone, else the user's, else `default_zone`."""
    written = written_moment(row, field)
    return written if written.tzinfo else written.replace(tzinfo=row.zone(field, default_zone))


def moment(row: Row, field: str, default_zone: tzinfo | None = None) -> datetime:
    """Read a time as UTC. Of a local time that comes twice, it is the first."""
    return local_moment(row, field, default_zone).astimezone(UTC)


def in_row_order(row: Row, local: datetime, series: Hashable = None) -> datetime:
    """Give the UTC of a job's time or of a tick of a `series`, as the rows' order shows it."""
    if isinstance(local.tzinfo, timezone):
        return local.astimezone(UTC)
    order = row.table.row_order
    fold, evidence = order.pass_of(row.line, local, series, are_distinct=series is not None)
    if evidence != "shown":
        _warn_of_repeat(row, local)
        fold = 0
    return local.replace(fold=fold).astimezone(UTC)


def moment_after(
    row: Row, field: str, earliest: datetime, default_zone: tzinfo | None = None
) -> datetime:
    """Read a time that cannot be before `earliest`, which may settle one that comes twice."""
    local = local_moment(row, field, default_zone)
    first = local.astimezone(UTC)
    if clock_change(local) != "repeated":
        return first
    if first < earliest:
        return local.replace(fold=1).astimezone(UTC)
    _warn_of_repeat(row, local)
    return first


def _warn_of_repeat(row: Row, local: datetime) -> None:
    if not row.table.row_order.is_rehearsing:
        row.table.file.warnings.add(
            f"the clocks of {local.tzinfo} repeated an hour on {local:%Y-%m-%d}, and times in it "
            "that the rows do not settle are read as the earlier; export them in UTC to be exact"
        )


def duration_s(row: Row, field: str, unit_s: float | None = 1, *, slurm: bool = False) -> float:
    """Read "1h30m", "1-02:30:00", or a number of `unit_s`, or of the user's unit for None.

    Only Slurm's "02:30" is unambiguous.
    """
    text = row.raw(field)
    if clock := _CLOCK.fullmatch(text):
        if clock[2] is None and (clock[1] or not slurm):
            raise row.bad(field, "may end in minutes or in seconds", "write it as hh:mm:ss")
        days, hours, minutes, seconds = map(float, clock.groups("0"))
        return days * DAY_S + hours * HOUR_S + minutes * 60 + seconds
    if not text[-1:].isalpha():
        return row.number(field) * float(unit_s or row.table.options.use("duration_unit_s"))
    try:
        return parse_duration(text.lower().replace(" ", ""))
    except ValueError as error:
        raise row.bad(field, "is not a duration", str(error)) from None
