"""Times and durations as people write them. Inside, both are seconds."""

import re
from datetime import UTC, datetime
from functools import lru_cache
from typing import Annotated

from pydantic import BeforeValidator, Field, GetPydanticSchema, PlainSerializer, WithJsonSchema
from pydantic_core import CoreSchema, core_schema

HOUR_S = 3600
DAY_S = 24 * HOUR_S

_UNIT_S = {"d": DAY_S, "h": HOUR_S, "m": 60, "s": 1}
_PATTERN = "".join(rf"(?:([0-9]+(?:\.[0-9]+)?){unit})?" for unit in _UNIT_S)
_DURATION = re.compile(_PATTERN)
# Nine or ten digits span 1973 to 2286; each three more are a finer unit.
UNIX_TIME = re.compile(r"([0-9]{9,10})(?:[.,]([0-9]+)|((?:[0-9]{3}){0,3}))")
_HOW_TO_WRITE = 'write a duration like "90s", "10m", "1h30m" or "1d", or a number of seconds'


def parse_duration(value: object) -> float:
    """Read ``"1h30m"`` or a number as seconds, to the microsecond."""
    if isinstance(value, str) and len(value) < 40:
        return _parse_duration_text(value)
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e18:
        return round(float(value), 6)
    raise ValueError(_HOW_TO_WRITE)


@lru_cache(maxsize=4096)
def _parse_duration_text(text: str) -> float:
    if text and (match := _DURATION.fullmatch(text)):
        parts = zip(match.groups("0"), _UNIT_S.values(), strict=True)
        return round(sum(float(number) * unit_s for number, unit_s in parts), 6)
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", text):
        return round(float(text), 6)
    raise ValueError(_HOW_TO_WRITE)


def format_duration(seconds: float) -> str:
    """Write seconds as ``"1h30m"``."""
    text, seconds = "", round(seconds, 6)
    for unit in "dhm":
        whole, seconds = divmod(seconds, _UNIT_S[unit])
        text += f"{whole:.0f}{unit}" if whole else ""
    if seconds or not text:
        text += f"{seconds:.6f}".rstrip("0").rstrip(".") + "s"
    return text


def format_time(epoch_s: float) -> str:
    """Write a time as RFC 3339 in UTC."""
    return datetime.fromtimestamp(epoch_s, UTC).isoformat().replace("+00:00", "Z")


def parse_time(text: str) -> float:
    """Read back a time that `format_time` wrote, such as a ledger record's."""
    return datetime.fromisoformat(text).timestamp()


def unix_time(text: str) -> datetime | None:
    """Read a Unix time in seconds or a finer unit, or give None if the text is none."""
    if unix := UNIX_TIME.fullmatch(text):
        return datetime.fromtimestamp(float(f"{unix[1]}.{unix[2] or unix[3]}"), UTC)
    return None


def boundary_at_or_after(epoch_s: float, slot_s: int) -> int:
    """Number the first slot boundary that is not before a time. Slot 0 starts at the Unix epoch."""
    return -int(-epoch_s // slot_s)


def _time_schema(*_: object) -> CoreSchema:
    """Refuse numbers, even in quotes, of which pydantic would read any as a time."""
    aware = core_schema.datetime_schema(
        tz_constraint="aware",
        ge=datetime(1970, 1, 1, tzinfo=UTC),
        lt=datetime(2200, 1, 1, tzinfo=UTC),
    )
    begins_with_year = core_schema.custom_error_schema(
        core_schema.str_schema(pattern="^[0-9]{4}-"),
        custom_error_type="time_format",
        custom_error_message='Write an RFC 3339 time, like "2025-01-06T09:30:00Z"',
    )
    from_text = core_schema.chain_schema([begins_with_year, {**aware, "strict": False}])
    return core_schema.json_or_python_schema(from_text, aware)


Time = Annotated[
    datetime,
    GetPydanticSchema(_time_schema),
    PlainSerializer(lambda time: time.astimezone(UTC), return_type=datetime, when_used="json"),
    WithJsonSchema({"type": "string", "format": "date-time"}),
]
_WRITTEN = (
    BeforeValidator(parse_duration),
    PlainSerializer(format_duration, when_used="json"),
    WithJsonSchema(
        {
            "anyOf": [{"type": "string", "pattern": f"^{_PATTERN}$"}, {"type": "number"}],
            "description": 'Such as "90s", "1h30m" or "1d", or a number of seconds.',
        }
    ),
)
_CENTURY_S = 36_525 * DAY_S
Duration = Annotated[float, Field(ge=0, le=_CENTURY_S), *_WRITTEN]
PositiveDuration = Annotated[float, Field(ge=0.001, le=_CENTURY_S), *_WRITTEN]
