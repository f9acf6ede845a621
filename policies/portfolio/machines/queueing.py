"""Start the jobs that run in one go: when the cheap VMs are free, and short ones on warm VMs."""

import math
from typing import NamedTuple

from policies.actions import Source
from policies.jobs import Job, effort_of
from policies.portfolio.machines.profile import Profile
from policies.portfolio.machines.shelf import Offer
from policies.portfolio.machines.spells import outlast
from policies.portfolio.machines.turn import Turn

REASONS = {
    "cheap_room": "The spot or reserved VMs that are free now are the best that it can expect.",
    "warm_vms": "Idle VMs are ready for it, which saves a boot.",
    "no_better": "Waiting is not expected to make it cheaper.",
    "last_slot": "The job can wait no longer.",
}

# VMs are launched for short jobs once the queue can keep them busy for this many boots.
_BOOTS_OF_WORK = 5
# How long today's spot price says more than the usual one.
_PRICE_MEMORY_H = 3
# How far ahead the jobs that are yet to come have taken most of their share of the cheap VMs.
_CROWDING_H = 4
# A job waits only for a saving of at least this share of its cost.
_LEAST_SAVING = 0.02


class _Choice(NamedTuple):
    saving: float
    start: int
    cheap_vms: int


class Queueing:
    """Plans the spot and reserved VMs ahead, the most urgent job first, and starts what is due."""

    def __init__(self, turn: Turn, jobs: list[Job], backlog: float) -> None:
        self._turn, self._shelf, self._jobs, self._backlog = turn, turn.shelf, jobs, backlog
        self._boot_slots = turn.kind.boot_slots
        soon = _BOOTS_OF_WORK * self._boot_slots
        # No choice depends on when, after these jobs' latest ends, a VM comes free.
        horizon = 1 + max(soon, *(max(0, j.due - turn.slot) + turn.run_slots(j) for j in jobs))
        ends = turn.ending_within(horizon)
        self._vms_back_soon = sum(job.running[0].count for slots, job, _ in ends if slots <= soon)
        self._profile = Profile(
            self._shelf.spot_vms() + self._shelf.free_of_charge, self._releases(ends, horizon)
        )
        capacity = max(1, self._profile.free_at_last())
        self._crowding = min(1.0, turn.memory.cheap_vms_wanted / capacity)

    def serve(self) -> None:
        turn = self._turn
        for job in sorted(self._jobs, key=lambda j: (j.due > turn.slot, j.due + turn.run_slots(j))):
            can_gain = self._profile.free_now() or self._shelf.idle_on_demand
            if can_gain or self._is_pressed(job) or not self._profile.free_at_last():
                self._consider(job, turn.run_slots(job))

    def _releases(self, ends: list[tuple[int, Job, Source]], horizon: int) -> list[tuple[int, int]]:
        """List when cheap VMs are expected to come free, and how many: all else at the horizon."""
        turn, releases = self._turn, []
        crews = [(slots, s.spot_vms, job.running[0].count - s.spot_vms) for slots, job, s in ends]
        later_spot = turn.holders.spot_vms - sum(spot for _, spot, _ in crews)
        later_on_demand = turn.holders.on_demand_vms - sum(on_demand for *_, on_demand in crews)
        crews.append((horizon, later_spot, later_on_demand))
        reserved = max(0, turn.fleet.reserved - self._shelf.free_of_charge)
        # Reservations pass from job to job, so the last on-demand VMs to come free hold them.
        for slots, spot, on_demand in sorted(crews, reverse=True):
            covered = min(reserved, on_demand)
            reserved -= covered
            releases.append((slots, spot + covered))
        if (spells := turn.memory.anywhere) and not self._shelf.stalls:
            age_h = turn.slot * turn.slot_h - spells.since_h
            _, away_h = outlast(spells.hazards.down, age_h, 24)
            releases.append((math.ceil(away_h / turn.slot_h), turn.kind.max_spot))
        return releases

    def _is_pressed(self, job: Job) -> bool:
        """Tell whether a job must start now: its time is up, its bid falls, or a limit binds."""
        turn = self._turn
        is_promised = job.admitted or job.id in turn.admitted
        return job.due <= turn.slot or job.bid.kind != "flat" or not is_promised

    def _consider(self, job: Job, length: int) -> None:
        turn, shelf, width = self._turn, self._shelf, job.width_from(self._turn.slot)
        offer = shelf.best_offer(job, min(width, turn.kind.max_spot), length)
        may_use_spot, is_pressed = turn.view.may_use_spot(job), self._is_pressed(job)
        last_start = 0 if is_pressed or not may_use_spot else job.due - turn.slot
        now, best = self._choices(width, length, last_start, offer)
        spot_vms = max(0, now.cheap_vms - shelf.free_of_charge) if may_use_spot else 0
        if is_pressed:
            spot_vms = max(spot_vms, self._spot_left_over(width, length, offer) * may_use_spot)
        is_warm = shelf.is_warm(width, spot_vms)
        cost = width * length * shelf.on_demand - now.saving
        boot_cost = cost * self._boot_slots / length
        if not is_pressed and best.saving - now.saving > _LEAST_SAVING * cost + is_warm * boot_cost:
            self._profile.take(best.start, length + self._boot_slots, best.cheap_vms)
            return
        if last_start and offer and self._should_wait_for_a_safer_zone(job, length, offer, now):
            return
        if not (is_pressed or is_warm) and self._should_wait_for_company(job, width, length, now):
            return
        reason = "warm_vms" if is_warm else "cheap_room" if now.cheap_vms else "no_better"
        source = Source(spot_vms, offer.stall.zone if offer else None)
        if turn.start(job, source, "last_slot" if job.due <= turn.slot else reason):
            length += 0 if is_warm else self._boot_slots
            self._profile.take(0, length, max(spot_vms, now.cheap_vms))
            self._backlog -= width * length
            self._vms_back_soon += width * (length <= _BOOTS_OF_WORK * self._boot_slots)

    def _spot_left_over(self, width: int, length: int, offer: Offer | None) -> int:
        vms = min(width, self._shelf.spot_vms() + self._shelf.free_of_charge)
        is_saving = self._saving(width, length, 0, vms, offer) > 0
        return max(0, vms - self._shelf.free_of_charge) if is_saving else 0

    def _choices(
        self, width: int, length: int, last_start: int, offer: Offer | None
    ) -> tuple[_Choice, _Choice]:
        """Give what a start now saves against on-demand VMs, and the start that saves most."""
        choices = []
        for start, free in self._profile.starts(last_start, length):
            vms = max(0, min(width, free))
            saving = self._saving(width, length, start, vms, offer)
            choices.append(_Choice(saving, start, vms) if saving > 0 else _Choice(0, start, 0))
            if vms >= min(width, self._profile.free_at_last()):
                later = (start + last_start) // 2
                choices.append(_Choice(self._saving(width, length, later, vms, offer), later, vms))
                break
        return choices[0], max(choices, key=lambda choice: choice.saving)

    def _saving(self, width: int, length: int, start: int, vms: int, offer: Offer | None) -> float:
        turn, on_demand, hours = self._turn, self._shelf.on_demand, start * self._turn.slot_h
        source = turn.memory.zones[offer.stall.zone] if offer else turn.memory
        usual = (source.usual_price_per_hour or 0) * turn.slot_h
        price, risk = (offer.stall.price, offer.risk) if offer else (usual, 1.0)
        price = usual + (price - usual) * math.exp(-hours / _PRICE_MEMORY_H)
        covered = min(vms, turn.fleet.reserved if start else self._shelf.free_of_charge)
        rate = (vms - covered) * price + (width - vms) * on_demand
        saving = (width * on_demand - rate * (risk if vms > covered else 1)) * length
        # Room that lies ahead is also wanted by the jobs that are yet to come.
        return saving * (1 + self._crowding * math.expm1(-hours / _CROWDING_H))

    def _should_wait_for_a_safer_zone(
        self, job: Job, length: int, offer: Offer, now: _Choice
    ) -> bool:
        turn, width = self._turn, job.width_from(self._turn.slot)
        vms = min(width, self._profile.free_now())
        if offer.risk < 1 + _LEAST_SAVING or not vms:
            return False
        prospect = self._shelf.prospect(job, vms, length, job.due - turn.slot)
        if prospect is None:
            return False
        later = self._saving(width, length, 0, vms, prospect.offer) * (1 - self._crowding)
        # If no zone settles, what is to be had at the last moment is taken to be half as good.
        later = prospect.chance * later + (1 - prospect.chance) * now.saving / 2
        return later - now.saving > _LEAST_SAVING * width * length * self._shelf.on_demand

    def _should_wait_for_company(self, job: Job, width: int, length: int, now: _Choice) -> bool:
        """Tell whether a short job had better share a boot with others."""
        turn, enough = self._turn, _BOOTS_OF_WORK * self._boot_slots
        if not now.cheap_vms and self._profile.free_at_last() and effort_of(job).give_up is None:
            return self._shelf.spot_vms() < min(width, self._profile.free_at_last())
        if length >= enough or now.cheap_vms <= self._shelf.free_of_charge > 0:
            return False
        coming = turn.memory.arrivals_per_hour * (job.due - turn.slot) * turn.slot_h
        if coming < 2 and not self._vms_back_soon:
            return False
        return self._backlog < enough * (self._vms_back_soon + width)
