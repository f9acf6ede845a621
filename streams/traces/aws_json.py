"""Spot prices as JSON: the answers of `describe-spot-price-history`, or just their records."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import Annotated, Any

from pydantic import BaseModel, Field
from pydantic.alias_generators import to_pascal

from streams import events
from streams.errors import quoted
from streams.times import Time
from streams.traces.files import TraceFile
from streams.traces.json_cursor import JsonCursor, leading_keys
from streams.traces.options import ReadOptions
from streams.validators import NOT_BOOLEAN

_HISTORY = "SpotPriceHistory"


class _Entry(BaseModel, alias_generator=to_pascal, allow_inf_nan=False):
    timestamp: Time
    instance_type: events.Name
    availability_zone: events.Name
    product_description: events.Name = events.LINUX
    spot_price: Annotated[float, Field(ge=0, le=1e9), NOT_BOOLEAN]


def recognises(keys: Collection[str]) -> bool:
    """Tell the format by the keys of its first object."""
    return _HISTORY in keys or "SpotPrice" in keys


def read(file: TraceFile) -> Iterator[events.SpotPrice]:
    """Yield the ticks in the file's order."""
    mend, cursor = "correct or remove the entry", JsonCursor(file)
    places = _in_answers(cursor) if _HISTORY in leading_keys(file.head()) else cursor.records()
    for number, _ in enumerate(places, 1):
        if not isinstance(fields := cursor.value(), dict):
            raise file.error(f"{quoted(fields)} is not a JSON object", mend, f"entry {number}")
        with file.validating(f"entry {number}", mend):
            tick = tick_of(_with_time_zone(fields, file.options))
        yield tick


def tick_of(fields: object) -> events.SpotPrice:
    """Read one entry, from a file or from boto3. A bad one raises `ValidationError`."""
    entry = _Entry.model_validate(fields)
    return events.SpotPrice(
        time=entry.timestamp,
        instance_type=entry.instance_type,
        zone=entry.availability_zone,
        price_per_hour=entry.spot_price,
        product=entry.product_description.removesuffix(" (Amazon VPC)") or events.LINUX,
    )


def _in_answers(cursor: JsonCursor) -> Iterator[None]:
    """Yield before each entry of each answer."""
    for _ in cursor.records():
        for key in cursor.fields():
            if key == _HISTORY:
                yield from cursor.members("[", "]")
            elif key in ("NextToken", "ResponseMetadata"):
                cursor.value()
            else:
                raise cursor.error(f"the key {quoted(key)} is no part of a spot price history")


def _with_time_zone(fields: dict[str, Any], options: ReadOptions) -> dict[str, Any]:
    """Read a time that a script wrote without its offset as a table's is read."""
    with suppress(TypeError, ValueError, OverflowError):
        if not (time := datetime.fromisoformat(fields.get("Timestamp", ""))).tzinfo:
            zone = options.use("timezone") or UTC
            return fields | {"Timestamp": time.replace(tzinfo=zone).astimezone(UTC)}
    return fields
