"""One slot's plan: book the new jobs, move the bookings to cheaper room, and rent what it takes."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from heapq import nsmallest
from itertools import islice

import numpy as np

from policies import renting
from policies.actions import Action, Admit, Place, Reject, Rent
from policies.common.break_even import SpotOffer
from policies.common.long_terms import has_long_term
from policies.common.sites import Sites
from policies.jobs import Job, Stretch
from policies.market import UNLIMITED, InstanceType, Reservation
from policies.planning import Booking, Task
from policies.portfolio import reserving
from policies.portfolio.memory import Memory
from policies.portfolio.parameters import PortfolioParameters
from policies.portfolio.rental import Rental, spot_prices
from policies.portfolio.supply import Supply
from policies.units import HOUR_S
from policies.view import Fleet, View

REASONS = {
    "profitable": "Its bid covers the cost, and the worth of the room to later jobs.",
    "own_site": "An own site is the cheapest place for it, and this is the best time.",
    "rented": "Rented VMs are the cheapest place for it, and this is the best time.",
    "scarce": "The job starts as soon as it fits, since the limits may leave no room later.",
    "unprofitable": "Wherever it fitted, its bid was below the cost and the worth of the room.",
    "no_room": "The sites and the rental limits left no room within its terms.",
    "forecast_fills_term": "The planned and the forecast jobs are expected to save its fee.",
    "break_even": "Over the last term, a reservation would have saved its fee.",
    "spot_cheaper": renting.REASONS["spot_cheaper"],
    "demand": renting.REASONS["demand"],
}

# Without new jobs the whole plan is reviewed this often, which is how often prices tend to change.
_REVIEW_S = HOUR_S
# A bid that equals the cost must not be refused for the rounding in a sum.
_ROUNDING = 1e-9


@dataclass(slots=True)
class _Entry:
    job: Job
    held: Booking = ()
    """What the engine has booked for it."""
    booking: Booking = ()
    refusal: str = "no_room"
    at_once: bool = False


class Replan:
    def __init__(
        self,
        view: View,
        sites: Sites,
        parameters: PortfolioParameters,
        memory: Memory,
        types: Collection[str],
    ) -> None:
        """Plan the jobs of these instance types."""
        self._types = types
        self._view, self._sites, self._parameters, self._memory = view, sites, parameters, memory
        self._slot, self._horizon = view.slot, parameters.slots_ahead(view.market)
        waiting, placed = self._choose_jobs()
        self._jobs = waiting + placed
        self._waiting = [_Entry(job) for job in sorted(waiting, key=self._rank)]
        self._placed = [
            _Entry(job, held, held)
            for job in placed
            if (held := self._booking(job, job.booked))
            and max(run.end for run in held) <= self._reach(job)
        ]

    def run(self) -> Iterator[Action]:
        touched = {entry.job.instance_type for entry in (*self._placed, *self._waiting)}
        kinds = [kind for kind in self._view.market.instance_types.values() if kind.rentable]
        if touched:
            for entry in self._waiting:
                self._offer(entry)
            self._improve()
            for name in (kind.name for kind in kinds if kind.name in touched):
                if (rental := self._supply.rentals[name]).is_scarce:
                    self._start_at_once(name, rental)
            self._note_starts()
            yield from self._job_actions()
        for kind in kinds:
            if kind.name in self._types:
                yield from self._rent(kind, is_touched=kind.name in touched)

    @cached_property
    def _supply(self) -> Supply:
        """Price the room. Most short slots have no job to plan, and never ask for it."""
        market = self._view.market
        offers = (kind.reservation for kind in market.instance_types.values())
        reaches = [o.term_slots for o in offers if o and reserving.is_foreseeable(o, market)]
        reaches += map(self._reach, self._jobs)
        return Supply(self._view, self._sites, self._memory, max(reaches, default=1))

    def _choose_jobs(self) -> tuple[list[Job], list[Job]]:
        """Choose the waiting jobs to consider, and the bookings that may move."""
        view, limit = self._view, self._parameters.max_planned_jobs
        slot_s, kinds = view.market.slot_s, view.market.instance_types.values()
        review = bool(view.arrivals) or self._slot * slot_s % _REVIEW_S < slot_s
        waiting = list(filter(self._is_ours, (*view.due, *view.arrivals)))
        if view.waiting and (review or any(kind.max_on_demand < UNLIMITED for kind in kinds)):
            waiting += islice(filter(self._is_ours, view.waiting.values()), limit)
        placed = [job for job in view.placed if review or job.booked[0].start == self._slot]
        if placed:
            placed = nsmallest(limit, filter(self._is_ours, placed), lambda j: j.booked[0].start)
        return list({job.id: job for job in waiting}.values()), placed

    def _is_ours(self, job: Job) -> bool:
        return job.instance_type in self._types

    def _rank(self, job: Job) -> tuple[bool, float]:
        """Sort admitted jobs first, and the others by bid per VM-slot."""
        if job.admitted:
            return False, job.due
        bid = job.bid_for(job.soonest_end(self._slot), self._view.market.slot_s)
        return True, -bid / job.remaining

    def _reach(self, job: Job) -> int:
        """Count the slots from now within which a job's work is planned."""
        usual_slots = -(-job.remaining // min(job.count, job.max_count))
        return max(1, min(job.end_by - self._slot, usual_slots + self._horizon - 1))

    def _task(self, job: Job) -> Task:
        return self._sites.task(job, self._slot, self._reach(job))

    def _booking(self, job: Job, stretches: tuple[Stretch, ...]) -> Booking:
        """Convert stretches to a booking; empty if the market no longer allows them."""
        may_rent = self._view.market.instance_types[job.instance_type].rentable
        return self._sites.booking(job, stretches, self._slot, may_rent=may_rent)

    def _book(self, entry: _Entry, booking: Booking) -> None:
        self._supply.take(entry.job, booking)
        entry.booking = booking

    def _unbook(self, entry: _Entry) -> Booking:
        booking, entry.booking = entry.booking, ()
        self._supply.take(entry.job, booking, -1)
        return booking

    def _offer(self, entry: _Entry) -> None:
        task = self._task(entry.job)
        booking, gain = self._supply.best(entry.job, task, admitted=entry.job.admitted)
        self._book_if_it_pays(entry, task, booking, gain)

    def _book_if_it_pays(self, entry: _Entry, task: Task, booking: Booking, gain: float) -> None:
        if not booking:
            return
        is_order = entry.job.effort is not None and entry.job.effort.is_order
        if entry.job.admitted or is_order or gain >= -_ROUNDING * task.values.item(0):
            self._book(entry, booking)
        else:
            entry.refusal = "unprofitable"

    def _improve(self) -> None:
        """Lay out the soonest bookings afresh, the most urgent first; then let each move once."""
        booked = (entry for entry in (*self._placed, *self._waiting) if entry.booking)
        entries = nsmallest(self._parameters.max_planned_jobs, booked, lambda e: e.booking[0].start)
        if not entries:
            return
        entries.sort(key=lambda entry: (entry.job.due, -entry.job.remaining))
        tasks = [self._task(entry.job) for entry in entries]
        if len(entries) > 1:
            self._supply.reprice()
            self._lay_out(entries, tasks)
        self._supply.reprice()
        for entry, task in zip(entries, tasks, strict=True):
            old = self._unbook(entry)
            self._book(entry, self._supply.best(entry.job, task, admitted=True)[0] or old)

    def _lay_out(self, entries: list[_Entry], tasks: list[Task]) -> None:
        """Book the jobs again in their order, unless that would leave one without room."""
        before = [self._unbook(entry) for entry in entries]
        for entry, task in zip(entries, tasks, strict=True):
            self._book(entry, self._supply.best(entry.job, task, admitted=True)[0])
            if not entry.booking:
                for each, booking in zip(entries, before, strict=True):
                    self._unbook(each)
                    self._book(each, booking)
                return

    def _start_at_once(self, name: str, rental: Rental) -> None:
        """Start the unbooked jobs that fit now. One that needs spot must end before any booking."""
        left = [e for e in self._waiting if not e.booking and e.job.instance_type == name]
        unpromised_slots = self._slots_before_a_promise(name) if left else 0
        for entry in left:
            job = entry.job
            booking = self._booking(job, job.run_from(self._slot))
            width, slots = booking[0].count, booking[-1].end
            needs_spot = width > np.min(rental.firm_vms(width, slots))
            if needs_spot and (slots > unpromised_slots or width > rental.room_with_spot(slots)):
                continue
            task = self._task(job)
            bid = task.values.item(slots - 1)
            cost = job.remaining * rental.prices(width, slots, slots).mean()
            if needs_spot and task.shape == "unbroken":
                # Nothing could replace a lost VM, so the job would be dropped.
                cost += (1 - (1 - rental.interruption_chance) ** slots) * (bid + job.penalty)
            self._book_if_it_pays(entry, task, booking, bid - cost)
            entry.at_once = True

    def _slots_before_a_promise(self, name: str) -> int:
        """Count the slots until the first later start that is booked on a type's rented VMs."""
        stretches = {job.id: job.booked for job in self._view.placed if job.instance_type == name}
        for entry in (*self._placed, *self._waiting):
            if entry.job.instance_type == name:
                stretches[entry.job.id] = self._sites.stretches(entry.booking, self._slot)
        starts = (s.start for booked in stretches.values() for s in booked if s.site is None)
        return min((s - self._slot for s in starts if s > self._slot), default=UNLIMITED)

    def _note_starts(self) -> None:
        for entry in (*self._placed, *self._waiting):
            for run in entry.booking:
                if not run.start:
                    name, rented = entry.job.instance_type, run.place == self._sites.rented
                    self._memory.forecast.note_start(name, run.count * run.end, rented=rented)

    def _job_actions(self) -> Iterator[Action]:
        for entry in (*self._placed, *self._waiting):
            job, booking = entry.job, entry.booking
            if booking:
                if not job.admitted:
                    yield Admit(job.id, None, "profitable")
                # A start is placed again, so that its record has the plan's reason.
                if booking != entry.held or not booking[0].start:
                    where = "rented" if booking[0].place == self._sites.rented else "own_site"
                    reason = "scarce" if entry.at_once else where
                    yield Place(job.id, self._sites.stretches(booking, self._slot), reason)
            elif not job.admitted and job.due <= self._slot:
                yield Reject(job.id, entry.refusal, for_price=entry.refusal == "unprofitable")

    def _rent(self, kind: InstanceType, *, is_touched: bool) -> Iterator[Rent]:
        fleet = self._view.fleet(kind.name)
        busy = int(self._supply.rentals[kind.name].busy[0]) if is_touched else fleet.busy
        unpaid = busy - fleet.paid
        if kind.reservation and (rent := self._reserve(kind, kind.reservation, fleet, busy)):
            unpaid -= rent.count
            yield rent
        if unpaid > 0:
            yield from renting.rent_cheapest(kind.name, unpaid, fleet)

    def _reserve(
        self, kind: InstanceType, offer: Reservation, fleet: Fleet, busy: int
    ) -> Rent | None:
        market, name = self._view.market, kind.name
        if has_long_term(kind, market):
            return None
        if not reserving.is_foreseeable(offer, market):
            memory = self._memory.rentals[name]
            price = spot_prices(kind, fleet, memory.spot, market.slot_hours, 1).item()
            on_demand = (kind.on_demand_per_hour or 0) * market.slot_hours
            spot = SpotOffer(kind.max_spot, price / on_demand)
            count = reserving.count_by_history(self._view, kind, memory.demand, busy, spot)
            return Rent(name, "reserved", count, "break_even") if count else None
        if not reserving.wanted_now(busy, fleet):
            return None
        self._supply.temper_overflow(name)
        fee = market.reservation_fee(offer) * (1 + self._parameters.reservation_margin)
        count = reserving.count_by_forecast(self._supply.rentals[name], offer.term_slots, fee)
        return Rent(name, "reserved", count, "forecast_fills_term") if count else None
