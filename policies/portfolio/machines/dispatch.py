"""Decide one slot for the instance types that run on rented machines alone."""

import heapq
import math
from collections.abc import Mapping
from itertools import chain, islice
from operator import attrgetter

from policies import renting
from policies.actions import Action, Reject, Rent
from policies.common.break_even import DemandHistory, SpotOffer
from policies.common.grouping import by_type, queues_by_type
from policies.common.long_terms import has_long_term
from policies.jobs import Job, effort_of
from policies.market import InstanceType
from policies.portfolio import reserving
from policies.portfolio.machines import pacing, queueing
from policies.portfolio.machines.memory import MachineMemory, TypeMemory
from policies.portfolio.machines.pacing import Pacing
from policies.portfolio.machines.queueing import Queueing
from policies.portfolio.machines.spells import reassess
from policies.portfolio.machines.turn import Turn
from policies.view import Queue, View

REASONS = {**queueing.REASONS, **pacing.REASONS, "list_price": renting.REASONS["list_price"]}

# Each assessment has the rules for deadlines worked out anew.
_REASSESS_H = 4


class Dispatch:
    def __init__(self, view: View, memory: MachineMemory, max_planned_jobs: int) -> None:
        self._view, self._memory, self._max_planned_jobs = view, memory, max_planned_jobs
        self._arrivals, self._due = by_type(view.arrivals), by_type(view.due)
        self._queues = queues_by_type(view.queues)

    def run(self, kinds: list[InstanceType], demand: Mapping[str, DemandHistory]) -> list[Action]:
        view, memory = self._view, self._memory
        memory.run_times.learn(view.completed)
        memory.types = {kind.name: memory.types.get(kind.name) or TypeMemory() for kind in kinds}
        turns = [Turn(view, kind, memory.types[kind.name], memory.run_times) for kind in kinds]
        self._reassess()
        for turn in turns:
            self._note_arrivals(turn)
            self._serve(turn)
            if not has_long_term(turn.kind, view.market):
                self._reserve(turn, demand[turn.kind.name])
        memory.latest_s = max([memory.latest_s, *(job.submitted_s for job in view.arrivals)])
        return [action for turn in turns for action in turn.actions]

    def _reassess(self) -> None:
        memory, now_h = self._memory, self._view.slot * self._view.market.slot_hours
        if now_h - memory.assessed_h < _REASSESS_H:
            return
        memory.assessed_h, types = now_h, memory.types.values()
        reassess([zone.spells for each in types for _, zone in sorted(each.zones.items())], now_h)
        reassess([each.anywhere for each in types if each.anywhere], now_h)
        for each in types:
            each.planning_price_per_hour = each.usual_price_per_hour or 0.0

    def _note_arrivals(self, turn: Turn) -> None:
        # A job that is sent back to the queue arrives again, but is no new demand.
        new = [j for j in self._arrivals[turn.kind.name] if j.submitted_s > self._memory.latest_s]
        cheap_vms = turn.kind.max_spot + turn.fleet.reserved
        vm_slots = sum(min(job.count, cheap_vms) * turn.run_slots(job) for job in new)
        turn.memory.note_arrivals(len(new), vm_slots * turn.slot_h, turn.slot_h)

    def _serve(self, turn: Turn) -> None:
        name, rules = turn.kind.name, Pacing(turn)
        if queues := self._queues.get(name):
            self._start_waiting(turn, rules, queues)
        rules.move_running()
        for job in self._due[name]:
            if not (job.admitted or job.id in turn.admitted or effort_of(job).is_order):
                has_room = job.count <= turn.fleet.room - turn.started_vms
                reason = "unprofitable" if has_room else "no_room"
                turn.actions.append(Reject(job.id, reason, for_price=has_room))

    def _start_waiting(self, turn: Turn, rules: Pacing, queues: list[Queue]) -> None:
        name = turn.kind.name
        urgent = heapq.merge(*(queue.jobs for queue in queues), key=attrgetter("due"))
        jobs = chain(self._due[name], islice(urgent, self._max_planned_jobs), self._arrivals[name])
        queued = []
        for job in {job.id: job for job in jobs}.values():
            self._promise_if_it_pays(turn, job)
            if rules.takes(job):
                rules.serve(job)
            else:
                queued.append(job)
        if queued:
            backlog = math.fsum(job.count * turn.run_slots(job) for job in queued)
            waiting = sum(len(queue.jobs) for queue in queues)
            backlog *= max(1, waiting / (len(queued) + len(turn.started)))
            Queueing(turn, queued, backlog).serve()

    def _promise_if_it_pays(self, turn: Turn, job: Job) -> None:
        """Admit a new job that pays even on on-demand VMs. Any other is admitted as it starts."""
        if job.admitted or effort_of(job).waits_for is not None:
            return
        cost = job.count * turn.slots_on_new_vms(job) * turn.shelf.on_demand
        if job.count <= turn.kind.max_on_demand and turn.bid_covers(job, cost, turn.slot):
            turn.admit(job)

    def _reserve(self, turn: Turn, history: DemandHistory) -> None:
        kind, usual = turn.kind, turn.memory.usual_price_per_hour
        if kind.reservation is None or not kind.on_demand_per_hour:
            return
        spot = SpotOffer()
        if usual is not None and turn.shelf.stalls:
            spot = SpotOffer(kind.max_spot, usual / kind.on_demand_per_hour)
        busy = turn.fleet.busy + turn.started_vms
        if count := reserving.count_by_history(turn.view, kind, history, busy, spot):
            turn.actions.append(Rent(kind.name, "reserved", count, "break_even"))
