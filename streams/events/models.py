"""The schemas of the input events."""

from itertools import pairwise
from typing import Annotated, ClassVar, Literal, Self, final, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    JsonValue,
    Tag,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from streams.events.near_misses import NearMiss
from streams.times import Duration, PositiveDuration, Time

MAX_NAME_CHARACTERS = 256
LINUX = "Linux/UNIX"
_MAX_NESTING = 8

Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_CHARACTERS)]
Amount = Annotated[float, Field(ge=0, le=1e12)]
# JSON has one kind of number, and data frames write 2 as 2.0.
_WHOLE = BeforeValidator(lambda n: int(n) if type(n) is float and n.is_integer() else n)
Count = Annotated[int, Field(ge=1, le=1_000_000), _WHOLE]


class _Wire(BaseModel):
    # An unknown field sends a record to the decoder's slow path, which leaves it out.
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


def bid_kind(bid: object) -> str | None:
    if isinstance(bid, int | float):
        return "flat"
    kind = bid.get("kind") if isinstance(bid, dict) else getattr(bid, "kind", None)
    return "curve" if kind in ("log", "linear") else "table" if kind == "steps" else None


BID_TAGS = ("flat", "curve", "table")
Bid = Annotated[
    Annotated[Amount, Tag("flat")]
    | Annotated[CurveBid, Tag("curve")]
    | Annotated[StepsBid, Tag("table")],
    Discriminator(
        bid_kind,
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
MODELS: dict[str, type[_Event]] = {
    name: model
    for model in get_args(Event | Mark)
    for name in get_args(model.model_fields["type"].annotation)
}
"""Each `type`'s schema."""
