"""On machines, give the own sites the jobs that they can take in time. The others are rented.

Nothing is booked ahead, since estimates say little of when room comes free. The queue is laid out
by the expected run times, and a job with a place in that layout is kept from renting.
"""

import heapq
import math
import sys
from collections.abc import Collection, Iterator
from itertools import chain, islice
from operator import attrgetter

import numpy as np

from policies.actions import Action, Admit, Place
from policies.common.sites import Sites
from policies.jobs import Job, effort_of
from policies.market import TOLERANCE, Floats
from policies.planning.problem import running_totals
from policies.planning.windows import window_costs
from policies.portfolio.machines.memory import RunTimes
from policies.portfolio.memory import SiteQueueMemory, SiteRun
from policies.portfolio.parameters import PortfolioParameters
from policies.run_length import slots_for
from policies.site_space import SiteSpace
from policies.units import DAY_S, HOUR_S
from policies.view import View

# A job waits for a site for this share of its wait at most, which leaves time to find cheap VMs.
_WAIT_FOR_SITE = 0.75
# Sites that are less full than this over a day have room to wait for cheap power.
_LIGHT_LOAD = 1 / 3
# While no job comes or goes, the layout is renewed this often.
_REVIEW_S = HOUR_S // 4
# Infinity is the price of a window without room.
_ANY_PRICE = sys.float_info.max


class SiteQueue:
    def __init__(
        self,
        view: View,
        sites: Sites,
        parameters: PortfolioParameters,
        memory: SiteQueueMemory,
        run_times: RunTimes,
    ) -> None:
        self._view, self._slot, self._market = view, view.slot, view.market
        self._sites, self._parameters = sites, parameters
        self._memory, self._run_times = memory, run_times
        self._space = SiteSpace(view)
        self._free_vms: dict[str, int] = {}

    def run(self, types: Collection[str], earlier: list[Action]) -> list[Action]:
        """Serve these types, in the room that this slot's `earlier` actions leave."""
        view, memory = self._view, self._memory
        for job in view.completed:
            memory.runs.pop(job.id, None)
        has_changed = self._watch_load() or view.arrivals or view.completed or view.due
        if not has_changed and self._slot < memory.review_slot:
            return []
        memory.taken, memory.review_slot = [], self._slot + _REVIEW_S // self._market.slot_s
        self._forget_ended_runs()
        self._take_booked(earlier)
        jobs = self._choose_jobs(types)
        return list(self._lay_out(jobs)) if jobs else []

    def _watch_load(self) -> bool:
        """Learn how full the sites are, and tell whether that has changed."""
        market, memory = self._market, self._memory
        load = np.sum([self._view.load_ahead(site, 1)[0] for site in self._sites.names], axis=0)
        capacity = np.sum([market.capacity[site] for site in self._sites.names], axis=0)
        before, memory.load = memory.load, float(np.max(load / (capacity + TOLERANCE)))
        memory.usual_load += (memory.load - memory.usual_load) * min(1, market.slot_s / DAY_S)
        return memory.load != before

    def _choose_jobs(self, types: Collection[str]) -> list[Job]:
        """List the most urgent jobs and the new ones. Those that cannot pay for rent come last."""
        view = self._view
        queues = (each.jobs for each in view.queues if each.job_class.instance_type in types)
        urgent = heapq.merge(*queues, key=attrgetter("due"))
        jobs = chain(view.due, islice(urgent, self._parameters.max_planned_jobs), view.arrivals)
        ours = {job.id: job for job in jobs if job.instance_type in types}
        return sorted(ours.values(), key=lambda job: (not self._pays_for_rent(job), job.due))

    def _lay_out(self, jobs: list[Job]) -> Iterator[Action]:
        market, memory = self._market, self._memory
        waits, lengths = list(map(self._wait, jobs)), list(map(self._run_slots, jobs))
        # Every start lies within the waits, so a run's further slots matter for their power alone.
        longest = min(max(lengths), max(1, DAY_S // market.slot_s))
        slots = max(waits) + longest
        places = self._sites.places(self._view, slots)
        room, totals = self._expected_room(places.room), running_totals(places.costs)
        for job, wait, whole_length in zip(jobs, waits, lengths, strict=True):
            kind, width = self._sites.kinds[job.instance_type], job.width_from(self._slot)
            length = min(whole_length, slots - wait)
            blocked = places.vms_within(room[:, : wait + length], kind) < width
            costs = window_costs(totals[kind], blocked, length).T / length
            is_open = costs <= self._most_to_pay(job, width, whole_length)
            if not is_open.any():
                continue
            if memory.usual_load >= _LIGHT_LOAD:
                costs = costs[: is_open.any(axis=1).argmax() + 1]
            # Rounding lets the earliest of equal windows win.
            start, site = divmod(int(costs.round(10).argmin()), len(room))
            name = self._sites.names[site]
            actions = self._hold(job, start) if start else self._start(job, name, whole_length)
            if actions is not None:
                room[site, start : start + length] -= width * places.sizes[kind]
                memory.taken.append(job.id)
                yield from actions

    def _expected_room(self, booked_room: Floats) -> Floats:
        """Add to the room what the running jobs are expected to give back before their time."""
        room, market, runs = booked_room.copy(), self._market, self._memory.runs
        for run in runs.values():
            worked = self._slot - run.start
            # One that has outlasted the usual is expected to go on for as long again.
            left = run.slots - worked if run.slots > worked else worked
            size = run.count * market.vm_size[run.instance_type]
            room[self._sites.names.index(run.site), left : run.end - self._slot] += size
        return room

    def _take_booked(self, earlier: list[Action]) -> None:
        if places := [action for action in earlier if isinstance(action, Place)]:
            placed = {job.id: job for job in self._view.placed}
            for place in places:
                job = placed.get(place.job_id) or self._view.waiting[place.job_id]
                self._space.take(job, place.stretches)

    def _forget_ended_runs(self) -> None:
        """Drop the runs whose room is no longer held to their end, as after a cancellation."""
        market, runs = self._market, self._memory.runs
        for job_id, run in list(runs.items()):
            is_known = run.site in market.hosts.get(run.instance_type, ())
            if is_known and run.end > self._slot:
                last, after = self._space.free(run.site, run.end - 1, run.end + 1)
                if market.vms_within(after - last, run.instance_type) >= run.count:
                    continue
            del runs[job_id]

    def _wait(self, job: Job) -> int:
        """Count the slots for which a job may yet wait for a site."""
        if job.bid.kind != "flat":
            return 0
        last = job.first_slot + int(_WAIT_FOR_SITE * (job.due - job.first_slot))
        return max(0, min(last - self._slot, self._parameters.slots_ahead(self._market) - 1))

    def _run_slots(self, job: Job) -> int:
        work_s = self._run_times.work_left_s(job, effort_of(job).done_s)
        return slots_for(job, work_s, self._market.slot_s)

    def _bid(self, job: Job) -> float:
        """Give what a job pays to be run now; an order or a promise is run at any cost."""
        if job.admitted or effort_of(job).is_order:
            return math.inf
        return job.bid_for(job.soonest_end(self._slot), self._market.slot_s)

    def _pays_for_rent(self, job: Job) -> bool:
        kind = self._market.instance_types[job.instance_type]
        vm_hours = job.count * (kind.boot_slots + self._run_slots(job)) * self._market.slot_hours
        rent = vm_hours * (kind.on_demand_per_hour or 0)
        return job.count <= kind.max_on_demand and self._bid(job) >= rent

    def _most_to_pay(self, job: Job, width: int, length: int) -> float:
        """Give the price of a VM-slot above which a job had better be rented, or refused."""
        view, name = self._view, job.instance_type
        kind, fleet = self._market.instance_types[name], view.fleet(name)
        rent = (kind.on_demand_per_hour or 0) * self._market.slot_hours
        if name not in self._free_vms:
            self._free_vms[name] = view.yard(name).free_of_charge if fleet.reserved else 0
        if fleet.room < width or self._slot + kind.boot_slots > job.latest_start:
            rent = _ANY_PRICE
        elif self._free_vms[name] >= width:
            self._free_vms[name] -= width
            rent = 0
        return min(rent, self._bid(job) / (width * length))

    def _hold(self, job: Job, start: int) -> list[Action]:
        self._memory.review_slot = min(self._memory.review_slot, self._slot + start)
        # It has no booking, so only rented VMs can back a promise.
        return self._admit(job) if self._pays_for_rent(job) else []

    def _start(self, job: Job, site: str, slots: int) -> list[Action] | None:
        """Start a job at a site, unless its whole estimate does not fit there."""
        stretches = self._space.earliest_run(job, site, min(self._slot, job.latest_start))
        if stretches is None:
            return None
        self._space.take(job, stretches)
        first = stretches[0]
        run = SiteRun(site, job.instance_type, first.count, first.start, first.end, slots)
        self._memory.runs[job.id] = run
        return [*self._admit(job), Place(job.id, stretches, "own_site")]

    def _admit(self, job: Job) -> list[Action]:
        reason = "list_price" if effort_of(job).is_order else "profitable"
        return [] if job.admitted else [Admit(job.id, None, reason)]
