"""One step of a market: settle the slot that ended, take in events, decide the slot that begins."""

from collections.abc import Iterator, Mapping, Sequence
from typing import get_args

from msgspec import Raw

from brokerd.config import Config
from brokerd.engine.books import Books
from brokerd.engine.choosing.choice import TypeChoice
from brokerd.engine.compatibility import check_config
from brokerd.engine.core import Choice
from brokerd.engine.deciding.driver import Driver, Supervisor, unsupervised
from brokerd.engine.deciding.rules import Agenda
from brokerd.engine.execution import execute
from brokerd.engine.intake import Intake
from brokerd.engine.report import Taken, ledger_record
from brokerd.engine.step import InvalidJob, Outcome, Step
from brokerd.engine.stored import Stored
from brokerd.engine.upgrade import upgraded
from streams.events import JobEnd, PowerPrice, SpotEvent, Stamped, VmEvent

_FLEET_NEWS = frozenset(get_args(SpotEvent | VmEvent))


class Engine:
    def __init__(
        self,
        config: Config,
        stored: Mapping[str, Raw] | None = None,
        *,
        keep_decisions: bool = True,
    ) -> None:
        """Without `keep_decisions`, steps give no decision records, and are quicker for it."""
        entries = Stored(upgraded(stored or {}))
        self._books = books = Books(config, entries, keep_decisions)
        check_config(books)
        self._driver = Driver(config, books.core, books.journal, entries)
        self._intake = Intake(books, self._driver)
        self._type_choice = TypeChoice(books)

    @property
    def slot(self) -> int | None:
        """Give the slot under way, or None before the first step."""
        return self._books.core.slot

    @property
    def active(self) -> Choice:
        """Give the policy in force, with its parameters."""
        return self._books.core.active

    @property
    def idle(self) -> bool:
        """Tell whether nothing is left to do: no job, no postponed event and no VM to release."""
        books = self._books
        return not (books.jobs.open or books.postponed or books.fleet.types_in_use())

    def is_urgent(self, stamped: Stamped) -> bool:
        """Tell whether an event costs us spot VMs, and so cannot wait for the boundary."""
        return self._intake.costs_spot_vms(stamped)

    def held_before(self, time_s: float) -> Iterator[Stamped]:
        """Yield the postponed events that are dated before a time."""
        return self._books.postponed.before(time_s)

    def changes(self) -> dict[str, object]:
        """Give the entries of the state that the last step changed; None marks a removal."""
        return self._books.entries(changed_only=True) | self._driver.entries(changed_only=True)

    def snapshot(self) -> dict[str, object]:
        """Give every entry of the state. As JSON, they restore this engine."""
        return self._books.entries(changed_only=False) | self._driver.entries(changed_only=False)

    def step(
        self,
        step: Step,
        events: Sequence[Stamped],
        supervisor: Supervisor = unsupervised,
        invalid: Sequence[InvalidJob] = (),
    ) -> Outcome:
        """Take the next step. Boundaries must come in order, with none left out."""
        return self.outcome_of(self.advance(step, events, supervisor, invalid))

    def advance(
        self,
        step: Step,
        events: Sequence[Stamped],
        supervisor: Supervisor = unsupervised,
        invalid: Sequence[InvalidJob] = (),
    ) -> Taken:
        """Take the next step without making its ledger record."""
        books = self._books
        books.forget_changes()
        books.journal.decisions = []
        books.lifecycle.begin_step()
        refusals = self._intake.refusals = []
        sums_before = books.ledger.sums()
        closed_s = -1 if self.slot is None else self.slot * books.market.slot_s
        late = len([stamped for stamped in events if stamped.time_s <= closed_s])
        ready = books.postponed.sort_out(step, events, refusals)
        if step.interim:
            self._take_in_between(step, ready)
            self._intake.answer_invalid(invalid)
            agenda, failure = Agenda(), None
        else:
            self._cross_boundary(step, ready)
            self._intake.answer_invalid(invalid)
            agenda, failure = self._decide(step, supervisor)
            self._open_slot(step)
        self._driver.end_step()
        books.guard.end_step()
        return Taken(
            step, sums_before, len(events), late, agenda.gauges.values(), refusals, failure
        )

    def outcome_of(self, last: Taken) -> Outcome:
        """Report on the step that was taken last."""
        books = self._books
        record = ledger_record(books, last)
        return Outcome(books.journal.decisions, record, last.refusals, last.failure)

    def _take_in_between(self, step: Step, ready: list[Stamped]) -> None:
        books = self._books
        books.core.interims += 1
        books.journal.move_to(books.slot, step.time_s)
        for stamped in ready:
            self._intake.take(stamped, books.slot + 1, None if step.missed else step.time_s)

    def _cross_boundary(self, step: Step, ready: list[Stamped]) -> None:
        books = self._books
        slot, is_first = int(step.time_s) // books.market.slot_s, books.core.slot is None
        if is_first:
            books.move_to(slot - 1)
        assert slot == books.slot + 1

        # 1. The news that bears on the slot that ended.
        books.journal.move_to(books.slot, step.time_s)
        rest = self._take_before_settling(step, ready)
        if books.provider and (answers := books.provider.events_until(step.time_s)):
            rest = sorted(rest + self._take_before_settling(step, answers))

        # 2. Its costs.
        books.fleet.settle()
        if not is_first:
            books.reservations.settle(books.slot)
        books.sites.settle(books.slot, books.prices.power)

        # 3. The new slot.
        books.move_to(slot)
        books.core.interims = books.journal.written = 0
        books.journal.move_to(slot, step.time_s)
        books.ledger.open_periods(int(step.time_s))
        books.recent.forget_old(slot)

        # 4. Everything else that has happened. In the pool, the clock has the first word on
        # which jobs are done, and on machines the last.
        if books.market.fleet == "pool":
            books.lifecycle.end_stretches()
        self._intake.take_all(rest, slot)
        books.prices.expire_spot(step.time_s)
        books.fleet.begin_slot(missed=step.missed)
        books.lifecycle.end_stretches()

    def _take_before_settling(self, step: Step, events: list[Stamped]) -> list[Stamped]:
        """Take the events that change what the slot that ended costs, and give the others."""
        slot, rest = self._books.slot, []
        began_s, in_hindsight = slot * self._books.market.slot_s, not (step.live or step.missed)
        for stamped in events:
            kind = type(stamped.event)
            if kind is PowerPrice or (kind in _FLEET_NEWS and stamped.time_s < step.time_s):
                replace_at_s = max(stamped.time_s, began_s) if in_hindsight else None
                self._intake.take(stamped, slot + 1, replace_at_s)
            elif kind is JobEnd and self._intake.tells_a_duration(stamped):
                self._intake.take(stamped, slot + 1)
            else:
                rest.append(stamped)
        return rest

    def _decide(self, step: Step, supervisor: Supervisor) -> tuple[Agenda, Exception | None]:
        books = self._books
        if step.missed:
            books.lifecycle.reject_missed()
            books.lifecycle.notices.tell_waiting([])
            return Agenda(), None
        if books.core.missed:
            books.lifecycle.revive_after_outage()
        books.guard.begin_decision()
        self._type_choice.begin_slot()
        view = books.view()
        arrivals = view.arrivals if books.market.fleet == "machines" else []
        # With no job left to come, the policy is not asked: it could only buy VMs for nobody.
        if books.jobs.open or books.postponed or not step.input_ended:
            agenda, failure = self._driver.plan(books.jobs, view, supervisor)
        else:
            agenda, failure = Agenda(), None
        execute(books, agenda)
        books.lifecycle.notices.tell_waiting(arrivals)
        books.sites.switch_servers(books.jobs.running_vms)
        return agenda, failure

    def _open_slot(self, step: Step) -> None:
        books = self._books
        books.core.missed = step.missed
        books.fleet.open_slot()
        books.prices.forget_interruptions()
        if books.provider:
            books.provider.follow_jobs()
        if step.input_ended and self.idle:
            books.reservations.pay_off(books.slot)
