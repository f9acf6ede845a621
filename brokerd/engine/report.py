"""Write a step's ledger record."""

from collections.abc import Iterable
from operator import sub

from msgspec import Struct

from brokerd.engine.books import Books
from brokerd.engine.deciding.driver import fallback_cause
from brokerd.engine.jobs.book import JobBook
from brokerd.engine.journal import time_text
from brokerd.engine.money.ledger import NANOS, Sums, accounts
from brokerd.engine.step import RULES_VERSION, Refusal, Step
from policies import Gauge, Market
from policies.jobs import effort_of
from streams.records import SCHEMA, LedgerRecord, QueueState

_GAUGE_DIGITS = 9


class Taken(Struct, frozen=True):
    """What the books do not show of a step."""

    step: Step
    sums_before: Sums
    events: int
    late_events: int
    gauges: Iterable[Gauge]
    refusals: list[Refusal]
    failure: Exception | None


def ledger_record(books: Books, taken: Taken) -> LedgerRecord:
    config, core, ledger = books.config, books.core, books.ledger
    step, sums = taken.step, ledger.sums()
    label = f"interim-{core.interims}" if step.interim else "slot"
    record: LedgerRecord = {
        "type": "interim" if step.interim else "slot",
        "id": f"{config.market}:{books.slot}:{label}",
        "schema": SCHEMA,
        "market": config.market,
        "time": time_text(step.time_s),
        "policy": core.active.policy,
        "rules": RULES_VERSION,
        "currency": config.currency,
        "slot": accounts(map(sub, sums, taken.sums_before)),
        "total": accounts(sums),
        "jobs": ledger.jobs.copy(),
        "open_jobs": len(books.jobs.open),
        "waits": ledger.waits.copy(),
        "queues": _queues(books.market, books.jobs),
        "fleet": {name: books.fleet.state(name) for name in books.rentable},
        "sites": {name: state.copy() for name, state in books.sites.states.items()},
        "spending": {
            "hour": ledger.settled.get("hour", 0) / NANOS,
            "day": ledger.settled.get("day", 0) / NANOS,
            "commitment": round(books.reservations.commitment(books.slot), 6),
            "paused": core.buying_paused,
            "held_back": core.held_back,
        },
        "jobs_at_risk": books.guard.count_at_risk(),
        "prices": list(core.prices),
        "gauges": [
            {
                "name": each.name,
                "instance_type": each.instance_type,
                "value": _significant(each.value),
            }
            for each in taken.gauges
        ],
        "events": {
            "taken": taken.events,
            "late": taken.late_events,
            "refused": len(taken.refusals),
        },
        "fallback": fallback_cause(taken.failure),
        "clock": "wall" if step.live else "events",
        "missed": step.missed,
        "input_ended": step.input_ended,
        "offsets": step.offsets,
    }
    if config.provider == "external" and (completed := books.lifecycle.completed):
        record["finished"] = {job.id: round(effort_of(job).done_s, 6) for job in completed}
    return record


def _significant(value: float) -> float:
    """Drop the last digits, in which two machines' arithmetic may differ."""
    return float(f"{value:.{_GAUGE_DIGITS}g}")


def _queues(market: Market, jobs: JobBook) -> dict[str, QueueState]:
    waiting = dict.fromkeys(market.instance_types, 0)
    backlog = dict.fromkeys(market.instance_types, 0)
    for (name, _, _), queue in jobs.queues.items():
        waiting[name] += len(queue.jobs)
        backlog[name] += queue.backlog
    hours = market.slot_hours
    return {
        name: {"waiting": count, "backlog_vm_hours": round(backlog[name] * hours, 6)}
        for name, count in waiting.items()
    }
