"""Events as JSON. The usual record takes one call of pydantic; only the others pay for more."""

from typing import Annotated, Any

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError
from pydantic_core import from_json, to_json

from streams.errors import explain, quoted
from streams.events.models import BID_TAGS, Event, JobRequest, Mark
from streams.events.tidying import NEWER_FIELDS, tidied, with_near_misses
from streams.times import format_time

MAX_EVENT_BYTES = 64 * 1024
# A Schema Registry serializer puts a zero byte and a four-byte schema id before the value.
_FRAME_BYTES = 5
# A producer may give a record any timestamp; Kafka's word for none is -1.
_MAX_TIMESTAMP_MS = 10**13
_MARKS = ("watermark", "end")

WIRE: TypeAdapter[Event | Mark] = TypeAdapter(
    Annotated[Event | Mark, Field(discriminator="type")],
    # Ids and times seldom repeat, so caching them only costs time.
    config=ConfigDict(cache_strings="keys"),
)


class BadEventError(ValueError):
    """A record or line is not a valid event. The message gives the cause."""


def decode(
    payload: bytes | None, in_pool: bool = False, timestamp_ms: int | None = None
) -> Event | Mark:
    """Read one JSON object as an event, with or without Schema Registry framing.

    `timestamp_ms` is the record's own time, for an event that states none.
    """
    if not payload:
        raise BadEventError("the record is empty (a tombstone?)")
    if len(payload) > MAX_EVENT_BYTES:
        raise BadEventError(f"the record has {len(payload)} bytes; the limit is {MAX_EVENT_BYTES}")
    try:
        event: Event | Mark = WIRE.validator.validate_json(
            payload if payload[0] else _body(payload)
        )
    except ValidationError as error:
        return _read_unusual(payload, error, in_pool, timestamp_ms)
    return event


def decode_stored(encoded: bytes) -> Event | Mark:
    """Read back what `encode` wrote, which may be longer than the record that it came from."""
    try:
        return WIRE.validate_json(encoded)
    except ValidationError as error:
        return _read_unusual(encoded, error, False, None)


def _body(payload: bytes) -> bytes:
    return payload[_FRAME_BYTES:] if len(payload) >= _FRAME_BYTES and payload[0] == 0 else payload


def fields_of(payload: bytes) -> dict[str, Any] | None:
    """Give a record's fields as they are written, or None if it is no JSON object."""
    try:
        fields = from_json(_body(payload), cache_strings="keys")
    except ValueError:
        return None
    return fields if isinstance(fields, dict) else None


def _read_unusual(
    payload: bytes, error: ValidationError, in_pool: bool, timestamp_ms: int | None
) -> Event | Mark:
    """Read a record with unknown fields, nulls, Unix times or no time, or say why it is invalid."""
    if (written := fields_of(payload)) is None:
        raise BadEventError(_unreadable(payload, error)) from None
    fields, misses = tidied(written, in_pool)
    # A mark is a claim about a time, so it must state one.
    if timestamp_ms and 0 < timestamp_ms < _MAX_TIMESTAMP_MS and fields.get("type") not in _MARKS:
        fields.setdefault("time", format_time(timestamp_ms / 1000))
    try:
        event = _validated(fields, in_pool)
    except ValidationError as invalid:
        raise BadEventError("; ".join([_cause(payload, invalid), *map(str, misses)])) from None
    if misses and type(event) is JobRequest:
        vars(event)["near_misses"] = tuple(misses)
    return event


def _validated(fields: dict[str, Any], in_pool: bool) -> Event | Mark:
    try:
        return WIRE.validate_json(to_json(fields))
    except ValidationError as error:
        faulty = {name for detail in error.errors() for name in detail["loc"][1:2]}
        if not (in_pool and (senders_own := faulty & NEWER_FIELDS)):
            raise
    return _validated({name: fields[name] for name in fields if name not in senders_own}, False)


def _unreadable(payload: bytes, error: ValidationError) -> str:
    body = _body(payload)
    cause = _cause(body, error)
    if len(body) == len(payload) or body.lstrip().startswith(b"{"):
        return cause
    return (
        f"in Schema Registry framing (schema {int.from_bytes(payload[1:_FRAME_BYTES])}) "
        f"only JSON is read, not Avro or Protobuf, and this is {cause}"
    )


def _cause(payload: bytes, error: ValidationError) -> str:
    first = error.errors()[0]
    match first["type"]:
        case "json_invalid":
            try:
                payload.decode()
            except UnicodeDecodeError as undecodable:
                return f"not valid UTF-8 at byte {undecodable.start}"
            return f"not valid JSON: {first['ctx']['error'].replace('line 1 column', 'column')}"
        case "union_tag_not_found":
            return "type: is required"
        case "union_tag_invalid":
            known = first["ctx"]["expected_tags"]
            return f"type: {quoted(first['ctx']['tag'])} is unknown; use one of {known}"
        case "dict_type" if not first["loc"]:
            return "not a JSON object"
    return "; ".join(
        explain(detail, [part for part in detail["loc"][1:] if part not in BID_TAGS])
        for detail in error.errors()[:3]
    )


def encode(event: Event | Mark) -> bytes:
    """Write an event as one line of JSON, without the fields that are at their defaults."""
    fields = event.model_dump_json(exclude_defaults=True, exclude={"type"})
    encoded = f'{{"type":"{event.type}",{fields[1:]}'.encode()
    return with_near_misses(encoded, event.near_misses) if event.near_misses else encoded
