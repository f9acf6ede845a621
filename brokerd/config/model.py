"""The keys of a config file."""

import math
import re
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from policies import UNLIMITED, InstanceType, Market, Reservation, Site
from streams.events import LINUX, Name
from streams.log.settings import KafkaSettings
from streams.times import DAY_S, HOUR_S, Duration, PositiveDuration, Time, format_duration
from streams.topics import Topics
from streams.validators import NOT_BOOLEAN


def _whole(seconds: float) -> float:
    if seconds != int(seconds):
        raise ValueError("must be a whole number of seconds")
    return seconds


def _written_as(pattern: str, mend: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(mend)
        return text

    return AfterValidator(check)


_MARKET_NAME = "[A-Za-z0-9][A-Za-z0-9._-]{0,99}"
WholeSeconds = Annotated[PositiveDuration, AfterValidator(_whole)]
Price = Annotated[float, Field(ge=0, le=1e9), NOT_BOOLEAN]
Amount = Annotated[float, Field(ge=0, le=1e15), NOT_BOOLEAN]
Positive = Annotated[float, Field(gt=0, le=1e9), NOT_BOOLEAN]
Limit = Annotated[int, Field(ge=0, le=UNLIMITED), NOT_BOOLEAN]
Size = Annotated[float, Field(ge=0.001, le=1e15), NOT_BOOLEAN]
Resources = Annotated[dict[Name, Size], Field(min_length=1)]
Currency = Annotated[
    str, _written_as("[A-Z]{3}", 'write a three-letter code in capitals, like "USD"')
]
MarketName = Annotated[
    str,
    _written_as(
        _MARKET_NAME,
        "use up to 100 letters, digits, dots, hyphens and underscores, "
        "starting with a letter or digit",
    ),
]


class _Table(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, validate_default=True
    )


class BillingConfig(_Table):
    minimum: Annotated[Duration, AfterValidator(_whole)] = 60
    increment: WholeSeconds = 1


class ReservationConfig(_Table):
    term: WholeSeconds
    upfront: Price
    per_hour: Price = 0


class OwnedReservationConfig(_Table):
    count: Annotated[int, Field(ge=1, le=10**9), NOT_BOOLEAN]
    until: Time
    per_hour: Price = 0


class InstanceTypeConfig(_Table):
    resources: Resources
    list_price_per_hour: Price
    on_demand_per_hour: Positive | None = None
    billing: BillingConfig = BillingConfig()
    boot: Annotated[PositiveDuration, Field(le=DAY_S)] = 120
    reservation: ReservationConfig | None = None
    owned_reservations: list[OwnedReservationConfig] = []
    max_reserved: Limit | None = None
    max_on_demand: Limit | None = None
    max_spot: Limit | None = None
    spot_product: Name = LINUX
    spot_zones: list[Name] | None = None

    @model_validator(mode="after")
    def _reserved_needs_on_demand(self) -> Self:
        if self.reservation and self.on_demand_per_hour is None:
            raise ValueError("a `reservation` needs `on_demand_per_hour` too; add it")
        if self.owned_reservations and self.on_demand_per_hour is None:
            raise ValueError("`owned_reservations` need `on_demand_per_hour` too; add it")
        return self

    def build(self, name: str, slot_s: int, ceiling: float, *, boots: bool) -> InstanceType:
        offer, on_demand = self.reservation, self.on_demand_per_hour
        reservable = (
            offer is not None and offer.per_hour + offer.upfront * HOUR_S / offer.term <= ceiling
        )

        def limit(configured: int | None, offered: bool) -> int:
            return 0 if not offered else UNLIMITED if configured is None else configured

        return InstanceType(
            name,
            self.resources,
            self.list_price_per_hour,
            self.on_demand_per_hour,
            int(self.billing.minimum),
            int(self.billing.increment),
            Reservation(int(offer.term) // slot_s, offer.upfront, offer.per_hour)
            if offer
            else None,
            max_reserved=limit(self.max_reserved, reservable),
            max_on_demand=limit(self.max_on_demand, on_demand is not None and on_demand <= ceiling),
            max_spot=limit(self.max_spot, on_demand is not None),
            max_price_per_hour=ceiling,
            boot_slots=math.ceil(self.boot / slot_s) if boots and on_demand is not None else 0,
        )


class SiteConfig(_Table):
    servers: Annotated[int, Field(ge=1, le=10**7), NOT_BOOLEAN]
    server: Resources
    server_kw: Price
    power_zone: Name
    fallback_price_per_mwh: Positive = 100


class HttpConfig(_Table):
    listen: str = "127.0.0.1:9464"

    @field_validator("listen")
    @classmethod
    def _is_an_address(cls, listen: str) -> str:
        match = re.fullmatch(r"[^\s/]+:([0-9]{1,5})", listen)
        if not match or int(match[1]) > 65535:
            raise ValueError('write it as host:port, like "127.0.0.1:9464"')
        return listen

    @property
    def address(self) -> tuple[str, int]:
        host, _, port = self.listen.rpartition(":")
        return host.strip("[]"), int(port)


class LimitsConfig(_Table):
    max_open_jobs: Annotated[int, Field(ge=1), NOT_BOOLEAN] = 500_000
    max_held_events: Annotated[int, Field(ge=1), NOT_BOOLEAN] = 100_000
    horizon: Annotated[PositiveDuration, Field(le=3660 * DAY_S)] = 366 * DAY_S
    duplicate_window: Duration = 7 * DAY_S
    policy_timeout: PositiveDuration = 60
    max_step_delay: PositiveDuration = 300


class SpendingConfig(_Table):
    max_per_hour: Amount | None = None
    max_per_day: Amount | None = None
    max_reservation_commitment: Amount | None = None
    max_price_per_hour: Price | None = None
    max_penalty_factor: Price | None = None


class MachinesConfig(_Table):
    launch_timeout: PositiveDuration = 600
    launch_backoff: PositiveDuration = 180
    max_overrun: Annotated[Duration, Field(le=30 * DAY_S)] = 900
    retries: Annotated[int, Field(ge=0, le=1000), NOT_BOOLEAN] = 1
    min_charge: Price = 0
    use_capacity_feed: bool = True


class Config(_Table):
    """One market."""

    market: MarketName = "main"
    currency: Currency = "USD"
    slot: Annotated[WholeSeconds, Field(le=DAY_S)] = HOUR_S
    fleet: Literal["pool", "machines"] = "pool"
    provider: Literal["simulated", "external"] = "simulated"
    policy: str = "lyapunov"
    shadow: list[str] = []
    default_max_wait: Duration = DAY_S
    near_misses: Literal["warn", "refuse"] = "warn"
    exchange_rates: dict[Currency, Positive] = {}
    kafka: KafkaSettings = KafkaSettings()
    http: HttpConfig = HttpConfig()
    topics: Topics
    limits: LimitsConfig = LimitsConfig()
    spending: SpendingConfig = SpendingConfig()
    machines: MachinesConfig = MachinesConfig()
    instance_types: Annotated[dict[Name, InstanceTypeConfig], Field(min_length=1)]
    sites: dict[Name, SiteConfig] = {}
    policies: dict[str, dict[str, Any]] = {}

    @model_validator(mode="before")
    @classmethod
    def _name_topics_after_the_market(cls, table: Any) -> Any:
        if isinstance(table, dict) and isinstance(renamed := table.get("topics", {}), dict):
            # A bad name is reported once, at `market`, and not again for each topic.
            name = re.fullmatch(_MARKET_NAME, str(table.get("market", "main")))
            has_machines = table.get("fleet") == "machines"
            defaults = Topics.defaults(name[0] if name else "main", with_fleet=has_machines)
            return {**table, "topics": defaults | renamed}
        return table

    @model_validator(mode="after")
    def _only_machines_have_a_provider(self) -> Self:
        if self.provider == "external" and self.fleet == "pool":
            raise ValueError('provider: "external" needs `fleet = "machines"`; add that')
        return self

    @model_validator(mode="after")
    def _types_can_run(self) -> Self:
        for name, kind in self.instance_types.items():
            place = f'instance_types."{name}"'
            if kind.reservation and kind.reservation.term % self.slot:
                slot = format_duration(self.slot)
                raise ValueError(f"{place}.reservation.term: must be a multiple of `slot` ({slot})")
            if kind.on_demand_per_hour is None and not self.as_market.hosts[name]:
                raise ValueError(
                    f"{place}: can run nowhere; give it an `on_demand_per_hour`, or add a site "
                    "whose `server` has all of its `resources`"
                )
        return self

    @cached_property
    def slot_s(self) -> int:
        return int(self.slot)

    @property
    def rent_limits(self) -> dict[str, float]:
        """Give the most rent for each limited period. A longer slot gets each of its hours."""
        per_hour, per_day = self.spending.max_per_hour, self.spending.max_per_day
        hours = max(1, self.slot_s / HOUR_S)
        limits = {"hour": None if per_hour is None else per_hour * hours, "day": per_day}
        return {period: limit for period, limit in limits.items() if limit is not None}

    @cached_property
    def as_market(self) -> Market:
        """Describe the market to policies. The order of tables in the file changes nothing."""
        types = sorted(self.instance_types.items())
        given = self.spending.max_price_per_hour
        ceiling = math.inf if given is None else given
        boots = self.fleet == "machines"
        return Market(
            self.slot_s,
            {name: kind.build(name, self.slot_s, ceiling, boots=boots) for name, kind in types},
            {name: Site(name, **dict(site)) for name, site in sorted(self.sites.items())},
            self.fleet,
        )

    @property
    def offer(self) -> Market:
        """Give `as_market`, for programs that use its first name."""
        return self.as_market

    def simulated(self) -> "Config":
        """Copy the config with the simulated provider, for a run that must buy nothing."""
        if self.provider == "simulated":
            return self
        return self.model_copy(update={"provider": "simulated"})

    def with_policy(self, name: str, parameters: dict[str, Any] | None = None) -> "Config":
        """Copy the config with another active policy, and perhaps other parameters for it."""
        tables = self.policies if parameters is None else self.policies | {name: parameters}
        return self.model_copy(update={"policy": name, "policies": tables, "shadow": []})
