"""What a trace holds, gathered while its files are scanned."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import Annotated, NamedTuple, Self

import msgspec

from streams.events import LINUX, Event
from streams.times import DAY_S, parse_duration

BATCH_EVENTS = 1024
_Aware = Annotated[datetime, msgspec.Meta(tz=True)]


class Glance(msgspec.Struct, gc=False):
    """The few fields of an event that a scan needs; far cheaper to decode than the event."""

    type: str
    time: _Aware
    instance_type: str = ""
    zone: str = ""
    product: str = LINUX
    currency: str = ""
    start: _Aware | None = None
    end: _Aware | None = None
    duration: str | float | None = None
    actual_duration: str | float | None = None
    resources: dict[str, float] | None = None
    price_per_hour: float = 0
    price_per_mwh: float = 0

    @classmethod
    def at(cls, event: Event) -> Self:
        """Take the fields from an event that is already decoded."""
        fields = vars(event)
        given = (name for name in cls.__struct_fields__ if fields.get(name) is not None)
        return cls(**{name: fields[name] for name in given})


class Span(NamedTuple):
    """A first and a last time."""

    first_s: float
    last_s: float


@dataclass
class Summary:
    """The extent of a trace and the names in it. A time or span is None without such events."""

    event_count: int = 0
    first_s: float | None = None
    last_s: float | None = None
    jobs: Span | None = None
    """When jobs were submitted."""
    spot: Span | None = None
    """When spot prices ticked."""
    power: Span | None = None
    """When power prices were published."""
    job_instance_types: Counter[str] = field(default_factory=Counter)
    job_lengths_s: Counter[int] = field(default_factory=Counter)
    """How many jobs work for each number of whole seconds. Longer ones count as a day."""
    spot_products: set[tuple[str, str]] = field(default_factory=set)
    """Pairs of instance type and product."""
    spot_zones: set[str] = field(default_factory=set)
    power_zones: set[str] = field(default_factory=set)
    power_currencies: set[str] = field(default_factory=set)
    power_coverage: dict[str, Span] = field(default_factory=dict)
    """For each zone, from the start of its first priced interval to the end of its last."""
    skipped: dict[str, Counter[str]] = field(default_factory=dict)
    """For each file, how much was left out, by cause: "rows of cancelled jobs"."""
    job_resources: Counter[tuple[tuple[str, float], ...]] = field(default_factory=Counter)
    """How many jobs ask for each set of resources, in place of an instance type."""


def add_to_summary(summary: Summary, glances: Sequence[Glance]) -> list[Glance]:
    """Add a batch of events, which must be sorted by time and not empty. Return its prices."""
    summary.event_count += len(glances)
    first_s, last_s = summary.first_s, summary.last_s
    so_far = None if first_s is None or last_s is None else Span(first_s, last_s)
    summary.first_s, summary.last_s = _widened(so_far, glances)
    if jobs := [glance for glance in glances if glance.type == "job"]:
        summary.jobs = _widened(summary.jobs, jobs)
        summary.job_instance_types.update([job.instance_type for job in jobs if not job.resources])
        asked = [tuple(sorted(job.resources.items())) for job in jobs if job.resources]
        summary.job_resources.update(asked)
        _count_lengths(summary.job_lengths_s, jobs)
    if ticks := [glance for glance in glances if glance.type == "spot_price"]:
        summary.spot = _widened(summary.spot, ticks)
        summary.spot_products.update((tick.instance_type, tick.product) for tick in ticks)
        summary.spot_zones.update(tick.zone for tick in ticks)
    if prices := [glance for glance in glances if glance.type == "power_price"]:
        summary.power = _widened(summary.power, prices)
        summary.power_zones.update(price.zone for price in prices)
        summary.power_currencies.update(price.currency for price in prices)
        for price in prices:
            assert price.start
            assert price.end
            start_s, end_s = price.start.timestamp(), price.end.timestamp()
            known = summary.power_coverage.get(price.zone, (start_s, end_s))
            summary.power_coverage[price.zone] = Span(min(known[0], start_s), max(known[1], end_s))
    return ticks + prices


def _count_lengths(lengths_s: Counter[int], jobs: Sequence[Glance]) -> None:
    written = [job.duration if job.actual_duration is None else job.actual_duration for job in jobs]
    for length, count in Counter(written).items():
        # A bad one is reported with its line when the event is decoded.
        with suppress(ValueError):
            lengths_s[min(int(parse_duration(length)), DAY_S)] += count


def _widened(span: Span | None, glances: Sequence[Glance]) -> Span:
    times_s = (glances[0].time.timestamp(), glances[-1].time.timestamp(), *(span or ()))
    return Span(min(times_s), max(times_s))
