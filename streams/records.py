"""Output records. Amounts are in the market's currency, and times are RFC 3339 in UTC."""

from typing import Any, Literal, NotRequired, cast

from typing_extensions import TypedDict

SCHEMA = 1
FIRST_RULES = 1
"""The version of the rules that decided a ledger record without `rules`."""

Option = Literal["reserved", "on_demand", "spot"]


class Header(TypedDict):
    id: str
    schema: int
    market: str
    time: str
    policy: str


class Decision(Header):
    reason: str


class AboutJob(Decision):
    job_id: str
    customer: NotRequired[str]


class Purchase(Decision):
    """Buy VMs. On-demand and spot VMs are held until their release; on machines, by name."""

    type: Literal["purchase"]
    instance_type: str
    option: Option
    count: int
    price_per_hour: float
    zone: NotRequired[str]
    upfront: NotRequired[float]
    until: NotRequired[str]
    vms: NotRequired[list[str]]


class Proposal(Decision):
    """The policy would buy `count` more reservations. None is booked until the config lists it."""

    type: Literal["proposal"]
    instance_type: str
    count: int
    price_per_hour: float
    upfront: float
    term_s: int


class Release(Decision):
    """Give back on-demand or spot VMs. `ended` is when the provider took them, if it did."""

    type: Literal["release"]
    instance_type: str
    option: Option
    count: int
    zone: NotRequired[str]
    vms: NotRequired[list[str]]
    ended: NotRequired[str]


class Servers(Decision):
    """Keep this many of a site's servers switched on."""

    type: Literal["servers"]
    site: str
    active: int


class Price(Decision):
    """The selling price of an instance type from now on."""

    type: Literal["price"]
    instance_type: str
    price_per_hour: float
    site: NotRequired[str]


class Quote(AboutJob):
    """The price offered for one job, and whether its bid covered it."""

    type: Literal["quote"]
    amount: float
    accepted: bool


class Run(AboutJob):
    """Run a job on `count` VMs from `time` to `until`; `site` is null on rented VMs.

    On machines, `vms` names the rented VMs and `until` is an estimate: the run lasts until the
    job's next `stop`, `complete`, `cancel` or `drop`.
    """

    type: Literal["run"]
    instance_type: str
    count: int
    site: str | None
    until: str
    vms: NotRequired[list[str]]


class JobNotice(AboutJob):
    """A job is promised (`admit`), refused (`reject`) or has to `wait`, or its VMs must `stop`.

    On machines, `admit` and `wait` give what is known of the `price` and the expected `start`, and
    the latest start that the job's terms allow (`start_by`). A `reject` with the reason `invalid`
    has a `cause`, and does not use up its `job_id`.
    """

    type: Literal["admit", "reject", "wait", "stop"]
    price: NotRequired[float]
    start: NotRequired[str]
    start_by: NotRequired[str]
    cause: NotRequired[str]


class Settlement(AboutJob):
    """A job is done (`complete`) or was withdrawn (`cancel`); the customer owes `revenue`."""

    type: Literal["complete", "cancel"]
    revenue: float


class Drop(AboutJob):
    """An admitted job will not be done; the customer is owed `penalty`."""

    type: Literal["drop"]
    penalty: float


class Costs(TypedDict):
    reserved: float
    on_demand: float
    spot: float
    electricity: float
    penalty: float
    total: float


class Accounts(TypedDict):
    revenue: float
    cost: Costs
    profit: float


class JobCounts(TypedDict):
    submitted: int
    completed: int
    rejected: int
    dropped: int
    cancelled: int
    late: int


class Waits(TypedDict):
    """The jobs that have started so far, and the time from their submission to their start."""

    jobs: int
    total_s: float
    longest_s: float


class QueueState(TypedDict):
    waiting: int
    backlog_vm_hours: float


class FleetState(TypedDict):
    """One instance type's VMs now. Hours, refusals and losses are sums since the market began."""

    reserved: int
    on_demand: int
    spot: int
    busy: int
    spot_price_per_hour: float | None
    idle_vm_hours: float
    booting: NotRequired[int]
    paid_vm_hours: NotRequired[float]
    booting_vm_hours: NotRequired[float]
    setup_vm_hours: NotRequired[float]
    lost_work_vm_hours: NotRequired[float]
    launches_refused: NotRequired[int]
    vms_lost: NotRequired[int]


class SiteState(TypedDict):
    """Servers and utilisation in the slot that begins; the power price of the one that ended."""

    active_servers: int
    utilisation: dict[str, float]
    power_price_per_mwh: float | None
    power_price_is_fallback: bool
    power_price_is_overdue: NotRequired[bool]


class PostedPrice(TypedDict):
    instance_type: str
    site: str | None
    price_per_hour: float


class PolicyGauge(TypedDict):
    name: str
    instance_type: str | None
    value: float


class Spending(TypedDict):
    """Rent in the UTC hour and day of the slot that ended, and the reservation fees unexpired."""

    hour: float
    day: float
    commitment: float
    paused: bool
    held_back: int


class EventCounts(TypedDict):
    taken: int
    late: int
    refused: int


Fallback = Literal["error", "illegal", "timeout"]


class LedgerRecord(Header):
    """The books after a step: at a boundary (`slot`), or between two (`interim`).

    `slot` holds what was booked since the record before, and `total` the running sums.
    `offsets` gives, by topic and partition, where the next step's input begins. `from_offsets`
    and `config` appear in the first record, and again whenever they differ from what went before.
    `rules` is the version of the rules that decided the step, and 1 if absent. The first record
    under other rules holds `config` too. With an external provider, `finished` gives the seconds
    of work that each job which completed in this step really took.
    """

    type: Literal["slot", "interim"]
    # Stored state holds a record from the release that wrote it, so a new field is `NotRequired`.
    rules: NotRequired[int]
    currency: str
    slot: Accounts
    total: Accounts
    jobs: JobCounts
    open_jobs: int
    waits: Waits
    queues: dict[str, QueueState]
    fleet: dict[str, FleetState]
    sites: dict[str, SiteState]
    spending: Spending
    jobs_at_risk: int
    prices: list[PostedPrice]
    gauges: list[PolicyGauge]
    events: EventCounts
    fallback: Fallback | None
    clock: Literal["wall", "events"]
    missed: bool
    input_ended: bool
    offsets: dict[str, list[int]]
    from_offsets: NotRequired[dict[str, list[int]]]
    config: NotRequired[dict[str, Any]]
    finished: NotRequired[dict[str, float]]


class DeadLetter(Header):
    """An input record that was not used, and why."""

    type: Literal["dead_letter"]
    topic: str
    partition: int
    offset: int
    cause: str
    payload: str | None
    payload_bytes: int


DecisionRecord = (
    Purchase | Proposal | Release | Servers | Price | Quote | Run | JobNotice | Settlement | Drop
)
AnyDecision = dict[str, Any]
"""A `DecisionRecord` on the engine's hot path; the tests validate each against its schema."""

STREAM_OF = {
    **dict.fromkeys(["purchase", "proposal", "release", "servers"], "purchases"),
    **dict.fromkeys(["price", "quote"], "prices"),
    **dict.fromkeys(["admit", "reject", "wait", "run", "stop"], "placements"),
    **dict.fromkeys(["complete", "cancel", "drop"], "placements"),
}


def rented_by_option(fleet: FleetState) -> dict[str, int]:
    """Count each VM once. On machines, a reservation is no VM but covers an on-demand one."""
    covered = min(fleet["reserved"], fleet["on_demand"]) if "booting" in fleet else 0
    return {
        "reserved": fleet["reserved"],
        "spot": fleet["spot"],
        "on_demand": fleet["on_demand"] - covered,
    }


def costs_by_kind(accounts: Accounts) -> dict[str, float]:
    costs = cast("dict[str, float]", accounts["cost"])
    return {kind: amount for kind, amount in costs.items() if kind != "total"}
