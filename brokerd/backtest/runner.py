"""Step an engine through a trace exactly as the daemon does through its replay."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from brokerd.config import Config
from brokerd.engine import Engine, Outcome, Step
from streams.events import Stamped
from streams.records import LedgerRecord
from streams.times import boundary_at_or_after


def steps(slot_s: int, events: Iterable[Stamped]) -> Iterator[tuple[Step, list[Stamped]]]:
    """Cut events in order into one batch a boundary, and go on with empty ones for ever."""
    remaining = iter(events)
    ahead = next(remaining, None)
    if ahead is None:
        return
    time_s = boundary_at_or_after(ahead.time_s, slot_s) * slot_s
    while True:
        batch = []
        while ahead is not None and ahead.time_s <= time_s:
            batch.append(ahead)
            ahead = next(remaining, None)
        yield Step(time_s, input_ended=ahead is None), batch
        time_s += slot_s


def run(config: Config, events: Iterable[Stamped], *, in_full: bool = True) -> Iterator[Outcome]:
    """Yield the steps' outcomes until the events are used up and every job has ended.

    Without `in_full` it is quicker: there are no decision records, and a step that adds nothing
    to a `Result` is left out.
    """
    engine = Engine(config.simulated(), keep_decisions=in_full)
    # Any slot of a site may be one at the fallback power price.
    every_step = in_full or bool(config.sites)
    for step, batch in steps(config.slot_s, events):
        taken = engine.advance(step, batch)
        is_last = step.input_ended and engine.idle
        if every_step or is_last or taken.refusals or taken.failure:
            yield engine.outcome_of(taken)
        if is_last:
            return


@dataclass(frozen=True)
class Hindsight:
    """The bound that results are held against."""

    profit: float
    relaxations: list[str]
    """What the bound may do that a policy may not."""


@dataclass
class Result:
    """What is worth keeping of one policy's run."""

    policy: str
    ledger: LedgerRecord = field(init=False)
    fallbacks: int = 0
    first_failure: str | None = None
    refused_events: int = 0
    first_refusal: str | None = None
    fallback_power_slots: Counter[str] = field(default_factory=Counter)

    def add(self, outcome: Outcome) -> None:
        self.ledger = outcome.ledger
        if outcome.failure is not None:
            self.fallbacks += 1
            self.first_failure = self.first_failure or repr(outcome.failure)
        if outcome.refusals:
            self.refused_events += len(outcome.refusals)
            self.first_refusal = self.first_refusal or outcome.refusals[0].cause
        if outcome.ledger["slot"]["cost"]["electricity"]:
            sites = outcome.ledger["sites"].items()
            self.fallback_power_slots.update(n for n, s in sites if s["power_price_is_overdue"])

    def warnings(self) -> Iterator[str]:
        if self.fallbacks:
            yield (
                f"the policy failed in {self.fallbacks:,} slots, which the baseline decided; "
                f"the first failure: {self.first_failure}"
            )
        if self.refused_events:
            yield f"{self.refused_events:,} events were not used; the first: {self.first_refusal}"
        for site, slots in self.fallback_power_slots.items():
            yield (
                f"site {site!r} paid its fallback power price in {slots:,} slots, unless a "
                "price came within a day"
            )
