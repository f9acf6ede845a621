"""Input events: their schemas, their encoding and the order in which they take effect."""

from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self, final, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    JsonValue,
    Tag,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)
from pydantic_core import from_json, to_json

from streams.errors import explain, quoted
from streams.near_misses import NearMiss
from streams.tidying import known_fields, with_near_misses, write_out_unix_times
from streams.times import Duration, PositiveDuration, Time, format_time

MAX_EVENT_BYTES = 64 * 1024
MAX_NAME_CHARACTERS = 256
LINUX = "Linux/UNIX"
_MAX_NESTING = 8
# A Schema Registry serializer puts a zero byte and a four-byte schema id before the value.
_FRAME_BYTES = 5
# A producer may give a record any timestamp; Kafka's word for none is -1.
_MAX_TIMESTAMP_MS = 10**13

Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_CHARACTERS)]
Amount = Annotated[float, Field(ge=0, le=1e12)]
# JSON has one kind of number, and data frames write 2 as 2.0.
_WHOLE = BeforeValidator(lambda n: int(n) if type(n) is float and n.is_integer() else n)
Count = Annotated[int, Field(ge=1, le=1_000_000), _WHOLE]


class _Wire(BaseModel):
    # An unknown field sends a record to `_read_unusual`, which then leaves it out.
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, extra="forbid")


class CurveBid(_Wire):
    """Pay base − slope·ln(e/per) or base − slope·e/per for completion e after submission."""

    kind: Literal["log", "linear"]
    base: Amount
    slope: Amount
    per: PositiveDuration


class BidStep(_Wire):
    """Pay `amount` for completion `within` this long after submission."""

    within: PositiveDuration
    amount: Amount


class StepsBid(_Wire):
    """Pay by the first step that the completion is within, and nothing after the last."""

    kind: Literal["steps"]
    steps: Annotated[list[BidStep], Field(min_length=1, max_length=64)]

    @model_validator(mode="after")
    def _later_pays_no_more(self) -> Self:
        for sooner, later in pairwise(self.steps):
            if later.within <= sooner.within or later.amount > sooner.amount:
                raise ValueError("each step needs a longer `within` and no higher `amount`")
        return self


def _bid_kind(bid: object) -> str | None:
    if isinstance(bid, int | float):
        return "flat"
    kind = bid.get("kind") if isinstance(bid, dict) else getattr(bid, "kind", None)
    return "curve" if kind in ("log", "linear") else "table" if kind == "steps" else None


_BID_TAGS = ("flat", "curve", "table")
Bid = Annotated[
    Annotated[Amount, Tag("flat")]
    | Annotated[CurveBid, Tag("curve")]
    | Annotated[StepsBid, Tag("table")],
    Discriminator(
        _bid_kind,
        custom_error_type="bid_kind",
        custom_error_message='Should be a number, or an object of kind "log", "linear" or "steps"',
    ),
]


class _Event(_Wire):
    near_misses: ClassVar[tuple[NearMiss, ...]] = ()
    """A job that has any holds its own, beside its fields, so that no other pays for them."""

    def __lt__(self, other: "_Event") -> bool:
        """Break the last ties by content, so that arrival order never matters."""
        return self._content() < other._content()

    def _content(self) -> tuple[str, list[str]]:
        return self.model_dump_json(), [str(miss) for miss in self.near_misses]


_TYPE_OR_RESOURCES: list[JsonValue] = [
    {"required": [name], "properties": {name: {"type": kind}}}
    for name, kind in (("instance_type", "string"), ("resources", "object"))
]


class JobRequest(_Event):
    """A customer asks for `count` VMs of one type for `duration`.

    It names the `instance_type`, or else the least `resources` of each VM. Those, and `setup`,
    `checkpoint_every` and `actual_duration`, count only with `fleet = "machines"`.
    """

    model_config = ConfigDict(json_schema_extra={"anyOf": _TYPE_OR_RESOURCES})

    type: Literal["job"] = "job"
    time: Time
    id: Name
    instance_type: Name | None = None
    duration: PositiveDuration
    count: Count = 1
    customer: Name | None = None
    max_wait: Duration | None = None
    deadline: Time | None = None
    interruptible: bool = False
    divisible: bool = False
    max_count: Count | None = None
    bid: Bid | None = None
    penalty: Amount | None = None
    setup: Duration = 0
    checkpoint_every: PositiveDuration | None = None
    actual_duration: Duration | None = None
    resources: Annotated[dict[Name, Amount], Field(min_length=1, max_length=16)] | None = None

    @field_validator("resources", mode="wrap")
    @classmethod
    def _only_without_a_type(
        cls, resources: object, validate: ValidatorFunctionWrapHandler, info: ValidationInfo
    ) -> object:
        """Ignore it beside a type, where senders may have a field of their own by this name."""
        return None if info.data.get("instance_type") else validate(resources)

    @model_validator(mode="after")
    def _asks_in_some_way(self) -> Self:
        if self.instance_type is None and self.resources is None:
            raise ValueError("instance_type: is required, or `resources` in its place")
        return self


class JobEnd(_Event):
    """The customer withdrew a job, its work is done, or its run has failed.

    To the simulated provider, a `job_finish` with `actual_duration` only says how long the work
    takes.
    """

    type: Literal["job_cancel", "job_finish", "job_fail"]
    time: Time
    id: Name
    actual_duration: Duration | None = None


class SpotPrice(_Event):
    """The spot price of one instance type in one zone, from `time` until its next tick."""

    type: Literal["spot_price"] = "spot_price"
    time: Time
    instance_type: Name
    zone: Name
    price_per_hour: Annotated[float, Field(ge=0, le=1e9)]
    product: Name = LINUX


class SpotInterruption(_Event):
    """The provider takes back `count` spot VMs: of one `market`, or else of each that hears it.

    An `id` tells otherwise equal notices apart.
    """

    type: Literal["spot_interruption"] = "spot_interruption"
    time: Time
    instance_type: Name
    zone: Name
    count: Count
    id: Name | None = None
    market: Name | None = None


class SpotCapacity(_Event):
    """From `time` on, at most `count` spot VMs of one instance type can be held in one zone."""

    type: Literal["spot_capacity"] = "spot_capacity"
    time: Time
    instance_type: Name
    zone: Name
    count: Annotated[int, Field(ge=0, le=10**9), _WHOLE]


class VmNews(_Event):
    """A VM is ready, will be taken soon (`vm_notice`), was taken, or has ended on its release."""

    type: Literal["vm_ready", "vm_notice", "vm_lost", "vm_ended"]
    time: Time
    vm: Name


class VmFailed(_Event):
    """A VM could not be launched."""

    type: Literal["vm_failed"] = "vm_failed"
    time: Time
    vm: Name
    cause: Literal["capacity", "quota", "other"] = "other"


class PowerPrice(_Event):
    """The price of electricity from `start` to `end`, published at `time`."""

    type: Literal["power_price"] = "power_price"
    time: Time
    zone: Name
    start: Time
    end: Time
    price_per_mwh: Annotated[float, Field(ge=-1e9, le=1e9)]
    currency: Annotated[str, Field(pattern="^[A-Z]{3}$")]

    @model_validator(mode="after")
    def _ends_after_it_starts(self) -> Self:
        if self.end.timestamp() <= self.start.timestamp():
            raise ValueError("`end` must be after `start`")
        return self


def _storable(value: JsonValue, depth: int = 0) -> JsonValue:
    """Refuse what would not come back from the stored state as it went in."""
    if isinstance(value, dict | list):
        if depth == _MAX_NESTING:
            raise ValueError(f"is nested more than {_MAX_NESTING} deep")
        for inner in value.values() if isinstance(value, dict) else value:
            _storable(inner, depth + 1)
    elif isinstance(value, int | float) and not abs(value) <= 1e18:
        raise ValueError("numbers must be finite, and between -1e18 and 1e18")
    return value


class Control(_Event):
    """An operator switches the policy or its parameters, or pauses or resumes buying."""

    type: Literal["control"] = "control"
    time: Time
    policy: Name | None = None
    parameters: Annotated[dict[str, JsonValue], AfterValidator(_storable)] | None = None
    buying: Literal["pause", "resume"] | None = None

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if self.policy is None and self.parameters is None and self.buying is None:
            raise ValueError("give at least one of `policy`, `parameters` and `buying`")
        return self


@final
class Mark(_Event):
    """No more events up to `time` (`watermark`), or none at all (`end`), in this partition."""

    type: Literal["watermark", "end"]
    time: Time


SpotEvent = SpotPrice | SpotInterruption | SpotCapacity
VmEvent = VmNews | VmFailed
Event = JobRequest | JobEnd | SpotEvent | VmEvent | PowerPrice | Control
WIRE: TypeAdapter[Event | Mark] = TypeAdapter(
    Annotated[Event | Mark, Field(discriminator="type")],
    # Ids and times seldom repeat, so caching them only costs time.
    config=ConfigDict(cache_strings="keys"),
)


_MODELS: dict[str, type[_Event]] = {
    name: model
    for model in get_args(Event | Mark)
    for name in get_args(model.model_fields["type"].annotation)
}
EVENT_TYPES = tuple(_MODELS)
_FIELDS = {name: tuple(model.model_fields) for name, model in _MODELS.items()}
_MARKS = ("watermark", "end")
_BID_FIELDS: dict[str | None, tuple[str, ...]] = {
    "curve": tuple(CurveBid.model_fields),
    "table": tuple(StepsBid.model_fields),
}
_STEP_FIELDS = tuple(BidStep.model_fields)
# The first release ignored these, so a pool's senders may have fields of their own by these names.
_NEWER_FIELDS = frozenset({"setup", "checkpoint_every", "actual_duration", "market"})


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
    fields, misses = _tidied(written, in_pool)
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
        if not (in_pool and (senders_own := faulty & _NEWER_FIELDS)):
            raise
    return _validated({name: fields[name] for name in fields if name not in senders_own}, False)


def _tidied(written: dict[str, Any], in_pool: bool) -> tuple[dict[str, Any], list[NearMiss]]:
    misses: list[NearMiss] = []
    kind = written.get("type")
    known = _FIELDS.get(kind, ("type",)) if isinstance(kind, str) else ("type",)
    fields = known_fields(written, known, misses)
    write_out_unix_times(fields)
    if isinstance(bid := fields.get("bid"), dict):
        names = _BID_FIELDS.get(_bid_kind(bid), ("kind",))
        bid = fields["bid"] = known_fields(bid, names, misses, ("bid",))
        steps = bid["steps"] if isinstance(bid.get("steps"), list) else []
        for number, step in enumerate(steps):
            if isinstance(step, dict):
                steps[number] = known_fields(step, _STEP_FIELDS, misses, ("bid", "steps", number))
    if misses:
        # Rightly spelt, these would change nothing either.
        idle = {"id", "type"} & fields.keys() | (_NEWER_FIELDS if in_pool else set())
        idle |= {"resources"} if "instance_type" in fields else set()
        misses = [miss for miss in misses if miss.meant not in idle]
    return fields, misses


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
        explain(detail, [part for part in detail["loc"][1:] if part not in _BID_TAGS])
        for detail in error.errors()[:3]
    )


def encode(event: Event | Mark) -> bytes:
    """Write an event as one line of JSON, without the fields that are at their defaults."""
    fields = event.model_dump_json(exclude_defaults=True, exclude={"type"})
    encoded = f'{{"type":"{event.type}",{fields[1:]}'.encode()
    return with_near_misses(encoded, event.near_misses) if event.near_misses else encoded


Origin = tuple[str, int, int]
"""The topic, partition and offset of a record."""

NO_ORIGIN: Origin = ("", 0, 0)


class Stamped(NamedTuple):
    """An event behind its sort key: sorting these gives the order of effect."""

    time_s: float
    rank: int
    key: str
    event: Event
    origin: Origin


def stamp(event: Event, origin: Origin = NO_ORIGIN) -> Stamped:
    """Give an event its place in the order. Events with one key share a partition."""
    if type(event) is JobRequest:
        rank, key = 4, event.id
    elif type(event) is SpotPrice:
        rank, key = 1, event.instance_type
    elif type(event) is PowerPrice:
        rank, key = 0, event.zone
    elif type(event) is JobEnd:
        rank, key = 5, event.id
    elif isinstance(event, SpotInterruption | SpotCapacity):
        rank, key = 2, event.instance_type
    elif isinstance(event, VmEvent):
        rank, key = 3, event.vm
    else:
        rank, key = 3, ""
    # Twice as quick as the class's own constructor.
    return tuple.__new__(Stamped, (event.time.timestamp(), rank, key, event, origin))
