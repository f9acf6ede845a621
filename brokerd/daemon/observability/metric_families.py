"""Every metric, and where its samples come from."""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import Literal, NamedTuple, cast, get_args

from brokerd.daemon.observability.comparison import Comparison, compare
from brokerd.daemon.observability.status import MarketStatus
from streams.records import Fallback, LedgerRecord, costs_by_kind, rented_by_option
from streams.times import HOUR_S, parse_time

Row = tuple[str | float | None, ...]
"""Label values, then the sample. A sample of None is left out."""
Rows = Callable[[MarketStatus], Iterable[Row]]

_OWN_FAMILIES = ("plan_gap", "delay_queue")


class Family(NamedTuple):
    name: str
    kind: Literal["counter", "gauge"]
    labels: tuple[str, ...]
    help: str
    rows: Rows


def counter(name: str, labels: str, help_: str, rows: Rows) -> Family:
    return Family(f"brokerd_{name}_total", "counter", ("market", *labels.split()), help_, rows)


def gauge(name: str, labels: str, help_: str, rows: Rows) -> Family:
    return Family(f"brokerd_{name}", "gauge", ("market", *labels.split()), help_, rows)


def time_s(ledger: LedgerRecord) -> float:
    return parse_time(ledger["time"])


def _booked(rows: Callable[[LedgerRecord], Iterable[Row]]) -> Rows:
    """Read from the last ledger record, so that the figure outlasts this process."""
    return lambda status: rows(status.progress.ledger) if status.progress else ()


def _figure(value: Callable[[LedgerRecord], float]) -> Rows:
    return _booked(lambda ledger: [(value(ledger),)])


def _counted(name: str) -> Rows:
    return lambda status: [(status.counts[name],)]


def _reported(name: str, by_type: bool) -> Rows:
    return _booked(
        lambda ledger: (
            (each["instance_type"], each["value"]) if by_type else (each["value"],)
            for each in ledger["gauges"]
            if each["name"] == name and by_type == (each["instance_type"] is not None)
        )
    )


def _shadowed(rows: Callable[[Comparison], Iterable[Row]]) -> Rows:
    return lambda status: (
        (policy, *row)
        for policy, progress in status.shadows.items()
        if (comparison := compare(progress, status.progress, status.config.slot_s))
        for row in rows(comparison)
    )


def _vms(ledger: LedgerRecord) -> Iterator[tuple[str, str, int, int]]:
    """Yield each option's rented and busy VMs. Jobs fill the cheapest to keep first."""
    for name, fleet in ledger["fleet"].items():
        busy = fleet["busy"]
        for option, rented in rented_by_option(fleet).items():
            yield name, option, rented, min(busy, rented)
            busy = max(0, busy - rented)


def _of_machines(field: str, unit: int = 1) -> Rows:
    """Read a figure of each instance type that the pool's ledger does not have."""
    return _booked(
        lambda ledger: (
            (name, fleet[field] * unit)
            for name, fleet in cast("dict[str, dict[str, float]]", ledger["fleet"]).items()
            if field in fleet
        )
    )


def _feed_ages(status: MarketStatus) -> Iterator[Row]:
    if progress := status.progress:
        for feed in ("jobs", "spot_prices", "power_prices", "fleet"):
            if newest_s := progress.newest_event_s.get(getattr(status.config.topics, feed)):
                yield feed, time_s(progress.ledger) - newest_s


def _last_step_s(status: MarketStatus) -> Iterator[Row]:
    if (progress := status.progress) is None:
        return
    if progress.ledger["clock"] == "wall":
        yield (time_s(progress.ledger),)
    else:
        yield (time.time() if progress.finished else status.stepped_at_s,)


def _spending_limits(status: MarketStatus) -> Iterator[Row]:
    yield from status.config.rent_limits.items()
    yield "commitment", status.config.spending.max_reservation_commitment


# fmt: off
MONEY = (
    counter("revenue", "", "Revenue so far.", _figure(lambda r: r["total"]["revenue"])),
    gauge("cost", "kind", "Cost so far. Negative power prices and refunds can lower it.",
          _booked(lambda r: costs_by_kind(r["total"]).items())),
    gauge("profit", "", "Revenue less every cost so far.", _figure(lambda r: r["total"]["profit"])),
    gauge("spending", "limit",
          "Rent in the last slot's UTC hour and day, and the reservation commitment.",
          _booked(lambda r: ((n, r["spending"][n]) for n in ("hour", "day", "commitment")))),
    gauge("spending_limit", "limit", "The configured limit on each of those.", _spending_limits),
    gauge("held_back_jobs", "", "Jobs whose start a spending limit or a pause has just put off.",
          _figure(lambda r: r["spending"]["held_back"])),
    gauge("buying_paused", "", "1 while buying is paused.",
          _figure(lambda r: r["spending"]["paused"])),
)
JOBS = (
    counter("jobs", "outcome", "Jobs submitted, ended in each way, and started late.",
            _booked(lambda r: cast("dict[str, int]", r["jobs"]).items())),
    gauge("open_jobs", "", "Jobs that have not ended.", _figure(lambda r: r["open_jobs"])),
    gauge("waiting_jobs", "instance_type", "Jobs that have no place yet.",
          _booked(lambda r: ((n, q["waiting"]) for n, q in r["queues"].items()))),
    gauge("backlog_vm_seconds", "instance_type", "The work of those jobs.",
          _booked(lambda r: ((n, q["backlog_vm_hours"] * HOUR_S) for n, q in r["queues"].items()))),
    gauge("delay_queue", "instance_type", "The Lyapunov policy's delay queue, Z.",
          _reported("delay_queue", by_type=True)),
    gauge("jobs_at_risk", "", "Admitted jobs, due at the next boundary, that may find no VMs.",
          _figure(lambda r: r["jobs_at_risk"])),
    counter("started_jobs", "", "Jobs that have started.", _figure(lambda r: r["waits"]["jobs"])),
    counter("job_wait_seconds", "", "Their time from submission to start, added up.",
            _figure(lambda r: r["waits"]["total_s"])),
    gauge("longest_job_wait_seconds", "", "The longest of those waits.",
          _figure(lambda r: r["waits"]["longest_s"])),
)
CAPACITY = (
    gauge("vms", "instance_type option", "Rented VMs held.",
          _booked(lambda r: (row[:3] for row in _vms(r)))),
    gauge("busy_vms", "instance_type option", "Those that run jobs, counting reserved ones first.",
          _booked(lambda r: ((name, option, busy) for name, option, _, busy in _vms(r)))),
    counter("idle_paid_vm_seconds", "instance_type", "VM time that was paid for and ran no job.",
            _booked(lambda r: ((n, f["idle_vm_hours"] * HOUR_S) for n, f in r["fleet"].items()))),
    gauge("site_utilisation_ratio", "site resource", "The share of a site's resource in use.",
          _booked(lambda r: ((n, *use) for n, s in r["sites"].items()
                             for use in s["utilisation"].items()))),
    gauge("active_servers", "site", "Servers that are switched on.",
          _booked(lambda r: ((n, s["active_servers"]) for n, s in r["sites"].items()))),
)
MACHINES = (
    gauge("booting_vms", "instance_type", "VMs that are bought and not yet ready.",
          _of_machines("booting")),
    counter("paid_vm_seconds", "instance_type", "VM time that was paid for.",
            _of_machines("paid_vm_hours", HOUR_S)),
    counter("booting_vm_seconds", "instance_type", "The part of it before a VM was ready.",
            _of_machines("booting_vm_hours", HOUR_S)),
    counter("setup_vm_seconds", "instance_type", "The part that jobs took to set up.",
            _of_machines("setup_vm_hours", HOUR_S)),
    counter("lost_work_vm_seconds", "instance_type", "The part whose work was lost.",
            _of_machines("lost_work_vm_hours", HOUR_S)),
    counter("launches_refused", "instance_type", "VMs that the provider did not launch.",
            _of_machines("launches_refused")),
    counter("lost_vms", "instance_type", "VMs that the provider took.", _of_machines("vms_lost")),
)
PRICES = (
    gauge("spot_price_per_hour", "instance_type", "The lowest spot price in force.",
          _booked(lambda r: ((n, f["spot_price_per_hour"]) for n, f in r["fleet"].items()))),
    gauge("on_demand_price_per_hour", "instance_type", "The configured on-demand price.",
          lambda s: ((n, k.on_demand_per_hour) for n, k in s.config.instance_types.items())),
    gauge("list_price_per_hour", "instance_type", "The configured list price.",
          lambda s: ((n, k.list_price_per_hour) for n, k in s.config.instance_types.items())),
    gauge("posted_price_per_hour", "instance_type site", "The selling price that the policy set.",
          _booked(lambda r: ((p["instance_type"], p["site"] or "", p["price_per_hour"])
                             for p in r["prices"]))),
    gauge("power_price_per_mwh", "site", "The power price booked for the last slot.",
          _booked(lambda r: ((n, s["power_price_per_mwh"]) for n, s in r["sites"].items()))),
    gauge("power_price_is_fallback", "site", "1 if that price was the site's fallback.",
          _booked(lambda r: ((n, s["power_price_is_fallback"]) for n, s in r["sites"].items()))),
    gauge("power_price_is_overdue", "site", "1 if none of the last 90 minutes has a price either.",
          _booked(lambda r: ((n, s.get("power_price_is_overdue")) for n, s in r["sites"].items()))),
)
POLICY = (
    gauge("market_info", "policy currency clock", "Always 1; names the active policy.",
          _booked(lambda r: [(r["policy"], r["currency"], r["clock"], 1)])),
    counter("decisions", "type reason", "Decision records that this process wrote.",
            lambda s: ((*key, count) for key, count in s.decisions.copy().items())),
    gauge("plan_gap_ratio", "", "How far from optimal the plan in force can be.",
          _reported("plan_gap", by_type=False)),
    gauge("policy_figure", "name instance_type", "Any other figure that the policy reports.",
          _booked(lambda r: ((g["name"], g["instance_type"] or "", g["value"])
                             for g in r["gauges"] if g["name"] not in _OWN_FAMILIES))),
    counter("fallbacks", "cause", "Slots that the baseline decided because the policy failed.",
            lambda s: ((cause, s.fallbacks[cause]) for cause in get_args(Fallback))),
)
SHADOWS = (
    counter("shadow_revenue", "policy", "What a shadow policy would have taken so far.",
            _shadowed(lambda c: [(c.ledger["total"]["revenue"],)])),
    gauge("shadow_cost", "policy kind", "What it would have paid.",
          _shadowed(lambda c: costs_by_kind(c.ledger["total"]).items())),
    gauge("shadow_profit", "policy", "Its revenue less every cost.",
          _shadowed(lambda c: [(c.ledger["total"]["profit"],)])),
    gauge("shadow_advantage", "policy", "Its profit less the active policy's over the same steps.",
          _shadowed(lambda c: [(c.advantage,)])),
    gauge("shadow_lag_seconds", "policy", "How far it is behind, in the market's own time.",
          _shadowed(lambda c: [(c.lag_s,)])),
)
DAEMON = (
    gauge("ready", "", "1 while the market is running.", lambda s: [(s.problem is None,)]),
    gauge("slot_length_seconds", "", "The configured slot.", lambda s: [(s.config.slot_s,)]),
    gauge("slot_timestamp_seconds", "", "The market's own time at its last step.", _figure(time_s)),
    gauge("last_step_timestamp_seconds", "", "The same in real time; now, once a replay has ended.",
          _last_step_s),
    gauge("consumer_lag_records", "topic", "Input offsets not yet fetched, committed or not.",
          lambda s: s.lag.items()),
    gauge("input_stalled_seconds", "topic",
          "How long input that exists has been unreadable, as behind an open transaction.",
          lambda s: s.input_stalled_s.items()),
    gauge("feed_age_seconds", "feed", "The age of a feed's newest event at the last step.",
          _feed_ages),
    counter("events", "", "Valid input events read.", _counted("events")),
    counter("late_events", "", "Events that came after their slot had closed.",
            _counted("late_events")),
    counter("dead_letters", "", "Input records that could not be used.", _counted("dead_letters")),
    counter("near_misses", "field", "Fields of jobs that look like a misspelling of this one.",
            lambda s: s.near_misses.copy().items()),
    counter("missed_slots", "", "Boundaries that passed in an outage.", _counted("missed_slots")),
    counter("recoveries", "", "Recoveries that a failure of Kafka forced.", _counted("recoveries")),
)
# fmt: on
FAMILIES = (*MONEY, *JOBS, *CAPACITY, *MACHINES, *PRICES, *POLICY, *SHADOWS, *DAEMON)
