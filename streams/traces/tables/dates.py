"""Dates and times as publishers write them and spreadsheets save them again."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone
from functools import lru_cache

from streams.times import DAY_S
from streams.traces.options import DateOrder

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_OFFSETS_H = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2}
_OFFSETS_H |= {"EEST": 3, "EST": -5, "EDT": -4}
_WRITTEN = re.compile(
    r"(?P<first>\d{1,4}|[a-z]{3,9})[-/. ]+(?P<second>\d{1,2}|[a-z]{3,9})[-/., ]+(?P<third>\d{1,4})"
    r"(?:(?:T|,? +)(?P<clock>\d{1,2}[:.]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?))?"
    r" ?\(?(?P<zone>[a-z]{1,4})?(?P<offset>[-+]\d\d(?::?\d\d)?)?\)?",
    re.IGNORECASE | re.ASCII,
)
_COMPACT = re.compile(r"((?:19|20)[0-9]{2})([01][0-9])([0-3][0-9])")
_CLOCK = re.compile(r"(\d{1,2})[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))? ?([ap]m)?", re.IGNORECASE)
# Spreadsheets count days from here. Five digits from 2 to 6 span the years 1954 to 2091.
_SERIAL = re.compile(r"[2-6][0-9]{4}([.,][0-9]+)?")
_SERIAL_ZERO = datetime.combine(date(1899, 12, 30), time())


@lru_cache(maxsize=4096)
def date_readings(text: str) -> Mapping[DateOrder, datetime]:
    """Give the time under each order of day and month that the text allows."""
    text = " ".join(text.split())
    if _SERIAL.fullmatch(text):
        moment = _SERIAL_ZERO + timedelta(seconds=round(float(text.replace(",", ".")) * DAY_S))
        return {"dmy": moment, "mdy": moment}
    if compact := _COMPACT.fullmatch(text):
        text = "-".join(compact.groups())
    readings: dict[DateOrder, datetime] = {}
    if written := _WRITTEN.fullmatch(text):
        for order in ("dmy", "mdy"):
            with suppress(ValueError, KeyError):
                readings[order] = _moment(written, order)
    return readings


def time_of_day(text: str) -> timedelta:
    """Read "13:30", "1:30:00 PM" or "24:00" as the time since midnight, or raise ValueError."""
    if not (clock := _CLOCK.fullmatch(text)):
        raise ValueError(text)
    hours, minutes = int(clock[1]), int(clock[2])
    seconds = float((clock[3] or "0").replace(",", "."))
    if clock[4] and hours <= 12:
        hours = hours % 12 + (12 if clock[4].lower() == "pm" else 0)
    if minutes > 59 or seconds >= 61 or (hours, minutes, seconds) > (24, 0, 0):
        raise ValueError(text)
    return timedelta(hours=hours, minutes=minutes, seconds=seconds)


def _moment(written: re.Match[str], order: DateOrder) -> datetime:
    first, second, third = written.group("first", "second", "third")
    if first.isdigit() and len(first) > 2:
        year, month, day = first, second, third
    elif first.isalpha() or (order == "mdy" and second.isdigit() and "." not in written[0][:3]):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    full_year = int(year) + (0 if len(year) != 2 else 2000 if year < "70" else 1900)
    if not 1970 <= full_year < 2200:
        raise ValueError(year)
    month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
    midnight = datetime(full_year, month_number, int(day), tzinfo=_zone(written))
    return midnight + time_of_day(written["clock"] or "0:00")


def _zone(written: re.Match[str]) -> timezone | None:
    name, offset = written.group("zone", "offset")
    if offset:
        size = timedelta(hours=int(offset[1:3]), minutes=int(offset[3:].lstrip(":") or 0))
        return timezone(-size if offset[0] == "-" else size) if size else UTC
    return timezone(timedelta(hours=_OFFSETS_H[name.upper()])) if name else None
