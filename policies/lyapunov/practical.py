"""The default variant: the paper's trade of queues against prices, buying only what starts work."""

import heapq
import math
from collections.abc import Iterator
from operator import attrgetter

from policies import renting
from policies.actions import Rent
from policies.common.break_even import SpotOffer
from policies.common.long_terms import has_long_term
from policies.jobs import Job
from policies.lyapunov.turn import Turn
from policies.units import DAY_S
from policies.view import Queue

REASONS = {
    "paid_for": "The job starts on VMs that are already paid for.",
    "queue_outweighs_price": "The backlog and the delay outweigh the price of the VMs.",
    "last_slot": "The job can wait no longer.",
    "bid_falls": "The job starts at once, since waiting could take its bid below the list price.",
    "scarce": "The job starts as soon as it fits, since the limits may leave no room later.",
    "break_even": "Over one term, a reservation would have saved its fee.",
}

# Narrow jobs may overtake this many that do not fit; the bound keeps long queues unscanned.
_MAX_OVERTAKEN = 8
# Committed work is read slot by slot, so only this far ahead. Machines have short slots.
_MAX_COMMITTED_SLOTS = 288
_COMMITTED_ON_MACHINES_S = DAY_S
# About this many completed jobs tell how far estimates are off.
_JOBS_REMEMBERED = 100
# Demand has a daily cycle.
_USUAL_BUSY_HOURS = 24
# Holding out for a better price has a cost of its own: jobs reach their last slot together and
# pay for on-demand VMs. So the price's weight levels off here, however large V is.
_MAX_PRICE_WEIGHT = 4


class PracticalTurn(Turn):
    def decide(self, queues: list[Queue], arrivals: list[Job], due: list[Job]) -> float:
        if self.view.completed:
            self._learn_from_completed()
        self._capacity = self.fleet.busy + self.fleet.room
        self._started_vms_by_slots: dict[int, int] = {}
        delay = self._start_jobs(queues, arrivals, due) if queues else 0.0
        self._buy()
        memory, step = self.memory, min(1.0, self.view.market.slot_hours / _USUAL_BUSY_HOURS)
        memory.usual_busy += step * (self.busy - memory.usual_busy)
        return delay

    def _start_jobs(self, queues: list[Queue], arrivals: list[Job], due: list[Job]) -> float:
        """Give the sum of the delays that are left in the queues."""
        waiting_vms = sum([-(-queue.backlog // queue.job_class.slots) for queue in queues])
        # While on-demand VMs alone can run every job at once, a promise cannot fail.
        scarce = self.busy + waiting_vms > self.kind.max_on_demand
        self.screen(arrivals, admit=not scarce)
        for job in due:
            if job.admitted or not scarce:
                self._start_if_room(job, "last_slot")
        if scarce:
            self._start_oldest(queues)
        else:
            self._start_falling_bids(arrivals)
            self._start_by_weight(queues)
        return math.fsum(map(self._delay_left_in, queues))

    def _learn_from_completed(self) -> None:
        memory, kept = self.memory, 1 - 1 / _JOBS_REMEMBERED
        for job in self.view.completed:
            if job.effort and job.instance_type == self.kind.name:
                setup_s, count = job.effort.setup_s, job.count
                worked_s = max(setup_s + job.effort.done_s, self.view.market.slot_s)
                declared_s = max(setup_s + job.effort.duration_s, self.view.market.slot_s)
                memory.estimated_vm_s = kept * memory.estimated_vm_s + count * declared_s
                memory.worked_vm_s = kept * memory.worked_vm_s + count * worked_s

    def _delay_left_in(self, queue: Queue) -> float:
        """Give Z: the share of its allowed wait that the first job still waiting has used."""
        for job in queue.jobs:
            if job.id not in self.gone:
                return (self.slot - job.first_slot) / (queue.job_class.wait_slots or 1)
        return 0.0

    def _start_if_room(self, job: Job, reason: str) -> bool:
        """Start a job unless the limits forbid it; tell whether it has left its queue."""
        if job.id in self.gone:
            return True
        width = job.width_from(self.slot) if job.divisible else job.count
        slots = -(-job.remaining // width)
        room = self._capacity - self.busy
        if room - self.fleet.reserved < width <= room:
            room -= self._reservations_ending_within(slots)
        if width > room:
            return False
        if self.start(job, width, reason):
            self._started_vms_by_slots[slots] = self._started_vms_by_slots.get(slots, 0) + width
        return True

    def _reservations_ending_within(self, slots: int) -> int:
        """Count, erring high, the reserved VMs that a job of this length would outlast."""
        paid_to_the_end = int(self.view.paid_ahead(self.kind.name, slots)[-1])
        return min(self.fleet.reserved, self.fleet.paid - paid_to_the_end)

    def _start_oldest(self, queues: list[Queue]) -> None:
        """Start jobs oldest first while they fit. The admitted ones are the oldest."""
        overtaken = 0
        for job in heapq.merge(*(queue.jobs for queue in queues), key=attrgetter("number")):
            overtaken += not self._start_if_room(job, "scarce")
            if overtaken > _MAX_OVERTAKEN or self.busy >= self._capacity:
                return

    def _start_falling_bids(self, arrivals: list[Job]) -> None:
        slot_s = self.view.market.slot_s
        for job in arrivals:
            if job.bid.kind != "flat" and job.bid_for(job.end_by, slot_s) < job.list_price:
                self._start_if_room(job, "bid_falls")

    def _start_by_weight(self, queues: list[Queue]) -> None:
        """Serve the classes heaviest first, each while Q + Z reaches V × the price of a start."""
        # Q is the time that the usual fleet needs for the backlog, as a share of the wait.
        memory, cost_weight = self.memory, self.parameters.cost_weight
        pace = max(1.0, memory.usual_busy)
        if memory.worked_vm_s:
            # The backlog is as declared, and the fleet gets through it faster if jobs end early.
            pace *= memory.estimated_vm_s / memory.worked_vm_s
        price_weight = cost_weight / (1 + cost_weight / _MAX_PRICE_WEIGHT)
        terms = pace, price_weight, self._spot_share(), self._bargain_share()

        def weight(queue: Queue) -> float:
            usual_work = pace * (queue.job_class.wait_slots or 1)
            return self._delay_left_in(queue) + queue.backlog / usual_work

        for queue in sorted(queues, key=weight, reverse=True) if len(queues) > 1 else queues:
            self._serve(queue, *terms)

    def _serve(
        self, queue: Queue, pace: float, price_weight: float, spot_share: float, bargain: float
    ) -> None:
        slot, gone, paid = self.slot, self.gone, self.fleet.paid
        paid_or_spot = paid + self.fleet.spot_room
        wait_slots = queue.job_class.wait_slots or 1
        usual_work = pace * wait_slots
        backlog, overtaken = queue.backlog, 0
        for job in queue.jobs:
            if job.id in gone:
                backlog -= job.remaining
                continue
            width = job.width_from(slot) if job.divisible else job.count
            busy = self.busy + width
            # Every job passes through here, and branches cost less than `min` and `max`.
            if busy <= paid:
                price_share = 0.0
            elif self.busy >= paid_or_spot:
                price_share = 1.0
            else:
                bought = width if self.busy >= paid else busy - paid
                on_demand = busy - paid_or_spot if busy > paid_or_spot else 0
                price_share = (on_demand + (bought - on_demand) * spot_share) / width
            weight = backlog / usual_work + (slot - job.first_slot) / wait_slots
            reason = "paid_for" if busy <= paid else "queue_outweighs_price"
            if weight >= price_weight * (price_share - bargain) and self._start_if_room(
                job, reason
            ):
                backlog -= job.remaining
                continue
            overtaken += 1
            if overtaken > _MAX_OVERTAKEN or self.busy >= paid_or_spot:
                return

    def _spot_share(self) -> float:
        """Give the price of spot as a share of the on-demand price."""
        if self.spot_per_hour is None or not self.kind.max_spot:
            return 1.0
        return self.spot_per_hour / self.on_demand_per_hour

    def _bargain_share(self) -> float:
        """Give the share of the on-demand price below which a wait is unlikely to pay."""
        kind, usual_spot = self.kind, self.memory.spot.usual_price_per_hour
        if not self.on_demand_per_hour:
            return 1.0
        if usual_spot is not None and kind.max_spot:
            return usual_spot / self.on_demand_per_hour
        slot_s = self.view.market.slot_s
        can_idle = self.fleet.reserved or kind.reservation or kind.billed_s(slot_s) > slot_s
        return 0.0 if can_idle else 1.0

    def _buy(self) -> None:
        name, fleet = self.kind.name, self.fleet
        reserving = self._reservations_to_add()
        if reserving:
            self.actions.append(Rent(name, "reserved", reserving, "break_even"))
        if (unpaid := self.busy - fleet.paid - reserving) > 0:
            self.actions += renting.rent_cheapest(name, unpaid, fleet)

    def _reservations_to_add(self) -> int:
        offer, fleet, market = self.kind.reservation, self.fleet, self.view.market
        if offer is None or not self.on_demand_per_hour or has_long_term(self.kind, market):
            return 0
        demand, term_slots = self.memory.demand, offer.term_slots
        spot = SpotOffer(
            0 if self.spot_per_hour is None else self.kind.max_spot, self._spot_share()
        )
        # A reservation that would begin idle can as well be bought later.
        count = max(0, min(self.busy - fleet.paid, fleet.reserved_room))
        if count:
            fee = market.reservation_fee(offer) / (self.on_demand_per_hour * market.slot_hours)
            reach = _MAX_COMMITTED_SLOTS
            if market.fleet == "machines":
                reach = _COMMITTED_ON_MACHINES_S // market.slot_s
            committed = list(self._committed(min(term_slots, reach)))
            worth = demand.worth_reserving(self.slot, committed, spot, term_slots, fee)
            count = max(0, min(count, worth - fleet.reserved))
        demand.record(self.slot, self.busy, spot, term_slots)
        return count

    def _committed(self, slots: int) -> Iterator[int]:
        """Yield the VMs needed in each slot from now, while they exceed the reserved ones."""
        started = self.busy - self.fleet.busy
        for ahead, busy in enumerate(self.view.busy_ahead(self.kind.name, slots).tolist()):
            started -= self._started_vms_by_slots.get(ahead, 0)
            if busy + started <= self.fleet.reserved:
                return
            yield busy + started
