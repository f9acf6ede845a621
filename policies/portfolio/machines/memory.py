"""What the policy has learnt about machines: from the past only."""

import math
from collections.abc import Iterable
from functools import cache

from msgspec import Struct, field

from policies.jobs import Job
from policies.portfolio.machines.spells import Spells
from policies.view import Yard, Zone

_RUNS_REMEMBERED = 100
# Spot prices and demand have a daily cycle.
_WINDOW_H = 24
_LOSS_WINDOW_H = 7 * 24
# Before any loss is seen, it is as if VMs had lasted for this long in all.
_PRIOR_VM_HOURS = 100


class RunTimes(Struct):
    """How long jobs really work against their estimates, by the size of both job and estimate."""

    shares: dict[str, tuple[int, float]] = {}
    """The runs seen, and their mean share of the estimate."""

    def learn(self, completed: Iterable[Job]) -> None:
        for job in completed:
            assert job.effort is not None
            share = job.effort.done_s / job.effort.duration_s
            for key in _kinds_of(job):
                runs, mean = self.shares.get(key, (0, 0.0))
                runs = min(runs + 1, _RUNS_REMEMBERED)
                self.shares[key] = runs, mean + (share - mean) / runs

    def work_left_s(self, job: Job, done_s: float) -> float:
        """Give the work that a job is expected to do yet, when it has done this much."""
        assert job.effort is not None
        estimate_s = job.effort.duration_s
        share = next((self.shares[key][1] for key in _kinds_of(job) if key in self.shares), 1.0)
        # One that has outlasted the usual is expected to go on for as long again.
        left_s = share * estimate_s - done_s
        return left_s if left_s > 0 else max(0.0, min(done_s, estimate_s - done_s))

    def most_unused_s(self) -> float:
        """Bound how much of its estimate any job is expected to leave unused."""
        unused = ((1 - share) * _longest_s(kind) for kind, (_, share) in self.shares.items())
        return max(0.0, max(unused, default=0.0))


@cache
def _longest_s(kind: str) -> int:
    return 1 << int(kind.partition("x")[0])


def _kinds_of(job: Job) -> tuple[str, str]:
    assert job.effort is not None
    length = int(job.effort.duration_s).bit_length()
    return f"{length}x{job.count.bit_length()}", str(length)


def _drift(mean: float, value: float, slot_h: float) -> float:
    """Add a slot's value to a mean that fades."""
    return mean + min(1.0, slot_h / _WINDOW_H) * (value - mean)


class ZoneMemory(Struct, array_like=True):
    spells: Spells
    usual_price_per_hour: float
    needs_proof: bool = False
    """It refused or took our VMs, and nothing has shown since that it is back."""

    def observe(self, zone: Zone, now_h: float, slot_h: float) -> None:
        if zone.has_refused or (zone.lost and not zone.held):
            self.needs_proof = True
        if zone.is_proven:
            self.needs_proof = False
        is_up = bool(zone.held or zone.room) and not self.needs_proof
        self.spells.note(now_h, is_up=is_up)
        if is_up:
            self.usual_price_per_hour = _drift(
                self.usual_price_per_hour, zone.price_per_hour, slot_h
            )


class TypeMemory(Struct):
    zones: dict[str, ZoneMemory] = {}
    anywhere: Spells | None = None
    """Whether spot could be had in any zone."""
    usual_price_per_hour: float | None = None
    planning_price_per_hour: float = 0.0
    """The usual price when the hazards were last worked out."""
    vm_hours: float = 0.0
    vms_taken: float = 0.0
    """Fading sums over the spot VMs held, and those that were lost while their zone stayed up."""
    arrivals_per_hour: float = 0.0
    cheap_vms_wanted: float = 0.0
    """The mean number of spot or reserved VMs that the arriving work could keep busy."""

    def observe(self, yard: Yard, now_h: float, slot_h: float) -> None:
        known, kept = self.zones, math.exp(-slot_h / _LOSS_WINDOW_H)
        self.zones, self.vm_hours, self.vms_taken = {}, self.vm_hours * kept, self.vms_taken * kept
        for zone in yard.zones:
            memory = known.get(zone.name) or ZoneMemory(
                Spells(bool(zone.room), now_h), zone.price_per_hour
            )
            self.zones[zone.name] = memory
            memory.observe(zone, now_h, slot_h)
            self.vm_hours += zone.held * slot_h
            self.vms_taken += zone.lost if memory.spells.is_up else 0
        price = next(
            (z.price_per_hour for z in yard.zones if self.zones[z.name].spells.is_up), None
        )
        if price is not None:
            if self.anywhere is None or self.usual_price_per_hour is None:
                self.anywhere = Spells(is_up=True, since_h=now_h)
                self.usual_price_per_hour = self.planning_price_per_hour = price
            self.usual_price_per_hour = _drift(self.usual_price_per_hour, price, slot_h)
        if self.anywhere:
            self.anywhere.note(now_h, is_up=price is not None)

    def note_arrivals(self, jobs: int, cheap_vm_hours: float, slot_h: float) -> None:
        self.arrivals_per_hour = _drift(self.arrivals_per_hour, jobs / slot_h, slot_h)
        self.cheap_vms_wanted = _drift(self.cheap_vms_wanted, cheap_vm_hours / slot_h, slot_h)

    def losses_per_vm_hour(self) -> float:
        return self.vms_taken / (self.vm_hours + _PRIOR_VM_HOURS)


class MachineMemory(Struct):
    run_times: RunTimes = field(default_factory=RunTimes)
    types: dict[str, TypeMemory] = {}
    assessed_h: float = 0.0
    """When the hazards were last worked out."""
    latest_s: float = 0.0
    """When the last job that was counted as an arrival had been submitted."""
