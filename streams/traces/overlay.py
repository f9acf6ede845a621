"""Shift prices of other periods onto the jobs' dates, and cut a trace to a window."""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from itertools import chain, islice

from streams.errors import InputError
from streams.events import (
    Control,
    JobEnd,
    JobRequest,
    PowerPrice,
    SpotCapacity,
    SpotEvent,
    SpotPrice,
    Stamped,
    VmEvent,
    stamp,
)
from streams.times import DAY_S, format_time
from streams.traces.sorting import Sorter
from streams.traces.summary import Glance, Span, Summary, add_to_summary
from streams.traces.trace import Trace

_WEEK_S = 7 * DAY_S
_YEAR_S = 365.2425 * DAY_S
# A shift that keeps the dates, or else the weekdays, wins with this share of the best overlap.
_ENOUGH_OVERLAP = 0.75
# A power price may be published after its interval. It is waited for this long past the window.
_LATEST_POWER_S = DAY_S
_BATCH_EVENTS = 1024


@dataclass(frozen=True)
class Layout:
    """How to shift and cut a trace. Jobs never move, so the window is given in their dates."""

    tick_lifetime_s: float
    default_wait_s: float
    power_zones: frozenset[str] = frozenset()
    """The zones to align the power prices by, if the trace has any of them."""
    align: bool = False
    from_s: float | None = None
    to_s: float | None = None
    length_s: float | None = None
    price_margin_s: float = math.inf
    """Where the window has no start or no end, prices are kept only this far beyond the jobs."""


def shift_onto(feed: Span, target: Span) -> int:
    """Choose the whole days, in seconds, that move a feed over a target.

    In order of preference: none, weeks that keep the season, weeks, days.
    """

    def overlap_s(shift_s: int) -> float:
        return min(feed.last_s + shift_s, target.last_s) - max(
            feed.first_s + shift_s, target.first_s
        )

    lag_s = target.first_s - feed.first_s
    seasonal = round(lag_s // _YEAR_S * _YEAR_S / _WEEK_S) * _WEEK_S
    weeks, days = (int(lag_s // unit_s) * unit_s for unit_s in (_WEEK_S, DAY_S))
    candidates = [seasonal, weeks, days, days + DAY_S]
    best_s = max(map(overlap_s, candidates))
    enough_s = min(best_s, best_s * _ENOUGH_OVERLAP)
    if overlap_s(0) >= enough_s:
        return 0
    if best_s >= target.last_s - target.first_s:
        enough_s = best_s
    return next(shift_s for shift_s in candidates if overlap_s(shift_s) >= enough_s)


class Overlay(Trace):
    """A trace after shifting and cutting. It is worked out once, so the source may be closed."""

    def __init__(self, source: Trace, layout: Layout) -> None:
        self.options, self.warnings = source.options, source.warnings
        self._layout = layout
        self._sorter = Sorter()
        self.summary = Summary(skipped=source.summary.skipped)
        self.shifts_s = {"spot": 0, "power": 0}
        self.longest_pause_s = 0.0
        """The longest time between one job and the next."""
        self._busy_until_s = -math.inf
        try:
            self._lay_out(source)
        except BaseException:
            self._sorter.close()
            raise
        whole = source.summary
        self.with_all_prices = replace(
            whole,
            jobs=self.summary.jobs,
            job_instance_types=self.summary.job_instance_types,
            job_resources=self.summary.job_resources,
            job_lengths_s=self.summary.job_lengths_s,
            spot=whole.spot and _shifted(whole.spot, self.shifts_s["spot"]),
            power_coverage={
                zone: _shifted(span, self.shifts_s["power"])
                for zone, span in whole.power_coverage.items()
            },
        )
        """A summary of the window's jobs and of all prices, shifted, for the coverage checks."""

    def events(self) -> Iterator[Stamped]:
        """Yield every event in the order in which it takes effect. Each call starts afresh."""
        return heapq.merge(*self._sorter.runs())

    def _lay_out(self, source: Trace) -> None:
        whole, layout = source.summary, self._layout
        power = _power_span(whole, layout.power_zones)
        anchor = whole.jobs or whole.spot or power
        if anchor is None:
            self._keep(source.events())
            return
        start_s, end_s = _window(layout, anchor)
        self._keep(self._jobs(source, start_s, end_s))
        jobs = self.summary.jobs
        if whole.jobs and not jobs:
            raise _empty_window("job", anchor)
        if layout.align:
            target = jobs or Span(max(anchor.first_s, start_s), min(anchor.last_s, end_s))
            for name, span in ("spot", whole.spot), ("power", power):
                if span and span is not anchor:
                    self.shifts_s[name] = shift_onto(span, target)
        if jobs:
            if start_s == -math.inf:
                start_s = jobs.first_s - layout.price_margin_s
            if end_s == math.inf:
                end_s = self._busy_until_s + layout.price_margin_s
        self._keep(self._prices(source, start_s, max(end_s, self._busy_until_s)))
        if not self.summary.event_count:
            raise _empty_window("price", anchor)

    def _keep(self, events: Iterator[Stamped]) -> None:
        while batch := sorted(islice(events, _BATCH_EVENTS)):
            add_to_summary(self.summary, [Glance.at(stamped.event) for stamped in batch])
            self._sorter.add(batch)

    def _jobs(self, source: Trace, start_s: float, end_s: float) -> Iterator[Stamped]:
        """Yield the window's jobs with their endings, and the controls and VMs' news meanwhile."""
        kept_ids: set[str] = set()
        earlier_controls: list[Stamped] = []
        latest_s = math.inf
        for stamped in source.events():
            time_s, event = stamped.time_s, stamped.event
            if type(event) is JobRequest and start_s <= time_s < end_s:
                kept_ids.add(event.id)
                self.longest_pause_s = max(self.longest_pause_s, time_s - latest_s)
                self._busy_until_s = max(self._busy_until_s, self._latest_end_s(event))
                latest_s = time_s
                yield stamped
            elif type(event) is JobEnd and event.id in kept_ids:
                yield stamped
            elif type(event) is Control and time_s < start_s:
                earlier_controls.append(stamped)
            elif isinstance(event, Control | VmEvent) and (
                start_s <= time_s < max(end_s, self._busy_until_s)
            ):
                yield stamped
        # A microsecond apart, because controls of one time would lose their order.
        for before_us, stamped in enumerate(reversed(earlier_controls), 1):
            yield _retimed(stamped, start_s - before_us / 1e6)

    def _latest_end_s(self, job: JobRequest) -> float:
        if job.deadline:
            return job.deadline.timestamp()
        wait_s = self._layout.default_wait_s if job.max_wait is None else job.max_wait
        return (
            job.time.timestamp() + wait_s + job.setup + max(job.duration, job.actual_duration or 0)
        )

    def _prices(self, source: Trace, start_s: float, end_s: float) -> Iterator[Stamped]:
        """Yield the window's prices, shifted. Older ones still in force are dated at its start."""
        spot_s, power_s = self.shifts_s["spot"], self.shifts_s["power"]
        ticks: dict[tuple[str, str, str], Stamped] = {}
        capacities: dict[tuple[str, str], Stamped] = {}
        intervals: dict[tuple[str, datetime, datetime], Stamped] = {}
        for stamped in source.events():
            time_s, event = stamped.time_s, stamped.event
            if time_s + min(spot_s, power_s) >= end_s + _LATEST_POWER_S:
                break
            if type(event) is PowerPrice:
                first_s, last_s = event.start.timestamp() + power_s, event.end.timestamp() + power_s
                too_late = time_s + power_s >= end_s + _LATEST_POWER_S
                if last_s <= start_s or first_s >= end_s or too_late:
                    continue
                if time_s + power_s <= start_s:
                    intervals[event.zone, event.start, event.end] = _moved(stamped, power_s)
                else:
                    yield _moved(stamped, power_s)
            elif type(event) is SpotPrice and time_s + spot_s <= start_s:
                if start_s - (time_s + spot_s) <= self._layout.tick_lifetime_s:
                    ticks[event.instance_type, event.zone, event.product] = stamped
            elif type(event) is SpotCapacity and time_s + spot_s <= start_s:
                capacities[event.instance_type, event.zone] = stamped
            elif isinstance(event, SpotEvent) and start_s <= time_s + spot_s < end_s:
                yield _moved(stamped, spot_s)
        for stamped in chain(ticks.values(), capacities.values(), intervals.values()):
            yield _retimed(stamped, start_s)


def _window(layout: Layout, anchor: Span) -> tuple[float, float]:
    start_s = -math.inf if layout.from_s is None else layout.from_s
    if layout.length_s is not None:
        return start_s, (anchor.first_s if layout.from_s is None else start_s) + layout.length_s
    return start_s, math.inf if layout.to_s is None else layout.to_s


def _empty_window(noun: str, span: Span) -> InputError:
    return InputError(
        f"the window holds no {noun}; the {noun}s run from {format_time(span.first_s)} to "
        f"{format_time(span.last_s)}, so choose --from and --to within that"
    )


def _power_span(summary: Summary, zones: frozenset[str]) -> Span | None:
    coverage = summary.power_coverage
    spans = [coverage[zone] for zone in zones & coverage.keys() or coverage]
    return Span(min(s.first_s for s in spans), max(s.last_s for s in spans)) if spans else None


def _shifted(span: Span, shift_s: int) -> Span:
    return Span(span.first_s + shift_s, span.last_s + shift_s)


def _moved(stamped: Stamped, shift_s: int) -> Stamped:
    if not shift_s:
        return stamped
    event, shift = stamped.event, timedelta(seconds=shift_s)
    names = ("time", "start", "end") if type(event) is PowerPrice else ("time",)
    times = {name: getattr(event, name).astimezone(UTC) + shift for name in names}
    return stamp(event.model_copy(update=times))


def _retimed(stamped: Stamped, time_s: float) -> Stamped:
    return stamp(stamped.event.model_copy(update={"time": datetime.fromtimestamp(time_s, UTC)}))
