"""Hand each event to the part of the books that it concerns."""

from collections.abc import Iterable

from brokerd.config.plugins import with_changes
from brokerd.engine.books import Books
from brokerd.engine.deciding.driver import Driver
from brokerd.engine.fleet.provider import SIMULATED
from brokerd.engine.jobs.effort import as_type
from brokerd.engine.jobs.screening import Screen
from brokerd.engine.jobs.terms import Terms
from brokerd.engine.prices.power import Interval
from brokerd.engine.step import InvalidJob, Refusal
from policies import Job
from streams.errors import InputError, quoted
from streams.events import (
    Control,
    JobEnd,
    JobRequest,
    PowerPrice,
    SpotCapacity,
    SpotInterruption,
    SpotPrice,
    Stamped,
    VmEvent,
    encode,
)


class Intake:
    """Each handler returns the cause if its event cannot be used."""

    def __init__(self, books: Books, driver: Driver) -> None:
        self.refusals: list[Refusal] = []
        self._books = books
        self._driver = driver
        self._terms = Terms(books.config)
        self._screen = Screen(books.config)
        self._has_rent_limits = bool(books.config.rent_limits)
        self._max_open_jobs = books.config.limits.max_open_jobs
        self._refuses_near_misses = books.config.near_misses == "refuse"

    def take(self, stamped: Stamped, next_slot: int, replace_at_s: float | None = None) -> None:
        """Apply one event. Spot VMs that it costs us are replaced at `replace_at_s`, if given."""
        event = stamped.event
        if isinstance(event, JobRequest):
            cause = self._job(event, stamped.time_s, next_slot)
        elif isinstance(event, SpotPrice | SpotCapacity):
            cause = self._spot_series(event, stamped.time_s, replace_at_s)
        elif isinstance(event, PowerPrice):
            cause = self._power_price(event)
        elif isinstance(event, JobEnd):
            cause = self._job_end(event, stamped.time_s, is_simulated=stamped.origin == SIMULATED)
        elif isinstance(event, SpotInterruption):
            cause = self._interruption(event, replace_at_s)
        elif isinstance(event, Control):
            cause = self._repeated(event) or self._control(event)
        else:
            cause = self._vm_news(event, is_simulated=stamped.origin == SIMULATED)
        if cause is not None:
            self.refusals.append(Refusal(stamped, cause))

    def take_all(self, events: Iterable[Stamped], next_slot: int) -> None:
        """Apply events at a boundary. Nearly all are jobs, which get the shortest path."""
        for stamped in events:
            time_s, _, _, event, _ = stamped
            if type(event) is not JobRequest:
                self.take(stamped, next_slot)
            elif cause := self._job(event, time_s, next_slot):
                self.refusals.append(Refusal(stamped, cause))

    def answer_invalid(self, undecoded: Iterable[InvalidJob]) -> None:
        """Reject these and the step's refused requests, and leave their ids free for better ones.

        One with the id of a real job gets no answer, which would pass for that job's end.
        """
        if not (undecoded or self.refusals):
            return
        books, invalid = self._books, list(undecoded)
        for (_, _, _, event, _), cause in self.refusals:
            if type(event) is JobRequest and not self._is_known(event.id):
                invalid.append(InvalidJob(event.id, event.customer, cause))
        postponed = books.postponed.job_ids() if invalid else ()
        for job_id, customer, cause in invalid:
            if not (self._is_known(job_id) or job_id in postponed):
                books.ledger.jobs["submitted"] += 1
                books.ledger.jobs["rejected"] += 1
                is_named = customer and books.market.fleet == "machines"
                whose = {"customer": customer} if is_named else {}
                books.journal.write("reject", "invalid", job_id=job_id, **whose, cause=cause)

    def _is_known(self, job_id: str) -> bool:
        return job_id in self._books.jobs.open or job_id in self._books.recent.keys

    def tells_a_duration(self, stamped: Stamped) -> bool:
        """Tell whether an event is only for the simulated provider, about a job that it knows."""
        event, books = stamped.event, self._books
        if type(event) is not JobEnd or event.type != "job_finish" or books.provider is None:
            return False
        return event.actual_duration is not None and event.id in books.jobs.open

    def costs_spot_vms(self, stamped: Stamped) -> bool:
        event, books = stamped.event, self._books
        if isinstance(event, SpotInterruption):
            is_loss = self._is_ours(event)
        elif isinstance(event, SpotPrice):
            is_loss = books.prices.concerns_us(event) and self._is_above_on_demand(event)
        else:
            return False
        return is_loss and books.fleet.cannot_wait(event.instance_type, event.zone)

    def _job(self, request: JobRequest, time_s: float, slot: int) -> str | None:
        books, job_id = self._books, request.id
        book = books.jobs
        if job_id in book.open or job_id in books.recent.keys:
            return f"duplicate job id {quoted(job_id)}; the first request stands"
        if self._refuses_near_misses and request.near_misses:
            return "; ".join(map(str, request.near_misses))
        books.ledger.jobs["submitted"] += 1
        book.last_number += 1
        job = self._terms.job_for(request, time_s, slot, book.last_number)
        if isinstance(job, str):
            self._reject(request, job)
        elif len(book.open) >= self._max_open_jobs:
            self._reject(request, "too_many_jobs")
        elif self._has_rent_limits and self._is_too_dear(job):
            self._reject(request, "spending_limit")
        else:
            book.enqueue(job)
            if books.recent.was_cancelled(job_id):
                books.lifecycle.cancel(job)
            elif books.provider and request.actual_duration is not None:
                books.provider.note_duration(job, request.actual_duration)
        return None

    def _reject(self, request: JobRequest, reason: str) -> None:
        customer = request.customer if self._books.market.fleet == "machines" else None
        self._books.lifecycle.reject(request.id, customer, reason)

    def _is_too_dear(self, job: Job) -> bool:
        books, jobs = self._books, [job]
        if job.effort and job.effort.resources:
            jobs = [as_type(job, kind) for kind in books.market.types_with(job.effort.resources)]
        return all(
            self._screen.is_too_dear(each, books.fleet.offer(each.instance_type).paid)
            for each in jobs
        )

    def _job_end(self, end: JobEnd, time_s: float, *, is_simulated: bool) -> str | None:
        books = self._books
        if end.type == "job_fail" and books.market.fleet == "pool":
            return 'job_fail needs `fleet = "machines"`; in the pool, send job_cancel'
        if job := books.jobs.open.get(end.id):
            # A run that failed earlier in the slot did not get to its end.
            if job.state == "running" or not is_simulated:
                self._end(job, end, time_s)
        elif end.id not in books.recent.keys:
            if end.type != "job_cancel":
                return f"there is no job {quoted(end.id)}"
            # Its job may be dated later, if only by a fraction of a second.
            books.recent.note_cancellation(end.id, books.slot)
        return None

    def _end(self, job: Job, end: JobEnd, time_s: float) -> None:
        lifecycle, provider = self._books.lifecycle, self._books.provider
        if end.type == "job_cancel":
            lifecycle.cancel(job, at_s=time_s)
        elif end.type == "job_fail":
            # Otherwise it is word, perhaps repeated, of a run that is over.
            if (
                job.state == "running"
                and time_s >= job.running[0].start * self._books.market.slot_s
            ):
                lifecycle.fail(job, time_s)
        elif provider and end.actual_duration is not None:
            provider.note_duration(job, end.actual_duration)
        else:
            lifecycle.finish(job, time_s)

    def _vm_news(self, news: VmEvent, *, is_simulated: bool) -> str | None:
        if self._books.provider and not is_simulated:
            return f'{news.type} needs `provider = "external"`; this market simulates its VMs'
        return self._books.fleet.hear(news, None)

    def _spot_series(
        self, event: SpotPrice | SpotCapacity, time_s: float, replace_at_s: float | None
    ) -> str | None:
        books = self._books
        if cause := books.prices.take_spot(event, time_s):
            return cause
        if not books.prices.is_in_force(event, time_s):
            return None
        if isinstance(event, SpotPrice) and self._is_above_on_demand(event):
            books.prices.spot[event.instance_type].note_interruption(event.zone)
        return books.fleet.hear(event, replace_at_s)

    def _is_above_on_demand(self, tick: SpotPrice) -> bool:
        kind = self._books.market.instance_types[tick.instance_type]
        return tick.price_per_hour > (kind.on_demand_per_hour or 0)

    def _interruption(self, notice: SpotInterruption, replace_at_s: float | None) -> str | None:
        if not self._is_ours(notice):
            return None
        if cause := self._repeated(notice):
            return cause
        self._books.prices.spot[notice.instance_type].note_interruption(notice.zone)
        return self._books.fleet.hear(notice, replace_at_s)

    def _is_ours(self, notice: SpotInterruption) -> bool:
        config = self._books.config
        return (
            notice.market in (None, config.market) and notice.instance_type in config.instance_types
        )

    def _power_price(self, price: PowerPrice) -> str | None:
        books = self._books
        taken = books.prices.take_power(price, books.slot)
        if isinstance(taken, Interval):
            books.sites.settle_up(price.zone, taken)
            return None
        return taken

    def _control(self, control: Control) -> str | None:
        books = self._books
        if control.policy is not None or control.parameters is not None:
            active = books.core.active
            name = control.policy or active.policy
            base = books.config.policies.get(name, {}) if control.policy else active.parameters
            try:
                self._driver.switch(name, with_changes(name, base, control.parameters or {}))
            except InputError as error:
                return str(error)
        if control.buying is not None:
            books.core.buying_paused = control.buying == "pause"
        return None

    def _repeated(self, event: SpotInterruption | Control) -> str | None:
        """Refuse a second copy of an event that would take effect twice."""
        is_news = self._books.recent.note_once(encode(event).decode(), self._books.slot)
        return None if is_news else f"duplicate of an earlier {event.type} event"
