"""One type's VMs that are to be had in this slot, and what spot would cost a job, risk included."""

from dataclasses import dataclass
from typing import NamedTuple

from policies.actions import Source
from policies.jobs import Job, effort_of
from policies.market import InstanceType
from policies.portfolio.machines.memory import TypeMemory
from policies.portfolio.machines.spells import AGES_H, Rates, outlast
from policies.view import Yard

# A job that would nearly always be lost gets this, and not a division by zero.
_LEAST_CHANCE = 1e-9
# A zone that has been up for this long is past the age at which most are lost.
_SETTLED_H = AGES_H[3]


@dataclass(slots=True)
class Stall:
    """One zone that is up, or may be."""

    zone: str
    price: float
    room: int
    idle: int
    rates: Rates
    age_h: float
    is_up: bool


class Offer(NamedTuple):
    stall: Stall
    risk: float
    """The factor by which losses are expected to stretch the time that is paid for."""


class Prospect(NamedTuple):
    chance: float
    offer: Offer


class Shelf:
    """Prices are for one VM-slot."""

    def __init__(
        self, kind: InstanceType, yard: Yard, memory: TypeMemory, slot: int, slot_h: float
    ) -> None:
        self._boot_h, self._slot_h = kind.boot_slots * slot_h, slot_h
        self._zones, self._memory, self._now_h = yard.zones, memory, slot * slot_h
        self._losses_per_vm_hour = memory.losses_per_vm_hour()
        self.on_demand = (kind.on_demand_per_hour or 0.0) * slot_h
        self.free_of_charge = yard.free_of_charge
        self.idle_on_demand = yard.idle_on_demand
        self._on_demand_room, self._spot_room = yard.on_demand_room, yard.spot_room
        self.stalls = {}
        for zone in yard.zones:
            spells = memory.zones[zone.name].spells
            age_h = slot * slot_h - spells.since_h if spells.is_up else 0.0
            price, rates = zone.price_per_hour * slot_h, spells.hazards.up
            stall = Stall(zone.name, price, zone.room, zone.idle, rates, age_h, spells.is_up)
            if zone.room or zone.held:
                self.stalls[zone.name] = stall

    def idle_spot(self) -> int:
        return sum(stall.idle for stall in self.stalls.values())

    def spot_vms(self) -> int:
        room = sum(stall.room for stall in self.stalls.values())
        return self.idle_spot() + min(self._spot_room, room)

    def on_demand_vms(self) -> int:
        return self.idle_on_demand + self._on_demand_room

    def vms_in(self, stall: Stall) -> int:
        return stall.idle + min(stall.room, self._spot_room)

    def best_offer(self, job: Job, spot_vms: int, run_slots: int) -> Offer | None:
        """Choose the zone that is cheapest for a run, preferring those that have VMs for it."""
        hours = run_slots * self._slot_h
        offers = [Offer(s, self.risk(job, s, spot_vms, hours)) for s in self.stalls.values()]

        def cost(offer: Offer) -> tuple[bool, float]:
            boot_h = 0 if offer.stall.idle >= spot_vms else self._boot_h
            return not self.vms_in(offer.stall), offer.stall.price * (offer.risk * hours + boot_h)

        return min(offers, key=cost, default=None)

    def prospect(self, job: Job, spot_vms: int, run_slots: int, wait_slots: int) -> Prospect | None:
        """Weigh waiting for a zone that has stayed up for a while, and so should go on longer."""
        wait_h, missed, best = wait_slots * self._slot_h, 1.0, None
        for zone in self._zones:
            spells = self._memory.zones[zone.name].spells
            up, down = spells.hazards
            age_h = self._now_h - spells.since_h
            if spells.is_up and age_h < _SETTLED_H <= age_h + wait_h:
                chance = outlast(up, age_h, _SETTLED_H - age_h)[0]
            elif not spells.is_up and wait_h > _SETTLED_H:
                comes_back = 1 - outlast(down, age_h, wait_h - _SETTLED_H)[0]
                chance = comes_back * outlast(up, 0, _SETTLED_H)[0]
            else:
                continue
            stall = Stall(zone.name, zone.price_per_hour * self._slot_h, 0, 0, up, _SETTLED_H, True)
            offer = Offer(stall, self.risk(job, stall, spot_vms, run_slots * self._slot_h))
            missed *= 1 - chance
            if best is None or chance > best[0]:
                best = chance, offer
        return Prospect(1 - missed, best[1]) if best else None

    def risk(self, job: Job, stall: Stall, spot_vms: int, hours: float) -> float:
        chance, lasted_h = self.lifetime(stall, spot_vms, hours)
        if not job.interruptible:
            return lasted_h / (max(chance, _LEAST_CHANCE) * hours)
        effort = effort_of(job)
        redone_h = self._boot_h + (effort.setup_s + (effort.checkpoint_s or 0) / 2) / 3600
        return 1 + (1 - chance) * redone_h / lasted_h

    def lifetime(self, stall: Stall, spot_vms: int, hours: float) -> tuple[float, float]:
        """Give the chance that so many VMs all last for some hours, and how long they will."""
        singly = self._losses_per_vm_hour * spot_vms
        rates = tuple(rate + singly for rate in stall.rates) if singly else stall.rates
        return outlast(rates, stall.age_h, hours)

    def is_warm(self, width: int, spot_vms: int) -> bool:
        return spot_vms <= self.idle_spot() and width - spot_vms <= self.idle_on_demand

    def take(self, width: int, source: Source) -> None:
        """Take a job's VMs as the engine will: from its zone, then idle ones, then the cheapest."""
        on_demand, wanted = width - source.spot_vms, source.spot_vms
        self.free_of_charge = max(0, self.free_of_charge - on_demand)
        self._on_demand_room -= max(0, on_demand - self.idle_on_demand)
        self.idle_on_demand = max(0, self.idle_on_demand - on_demand)
        first = [stall for stall in self.stalls.values() if stall.zone == source.zone]
        for stalls in (first, list(self.stalls.values())):
            for stall in stalls:
                taken = min(wanted, stall.idle)
                stall.idle, wanted = stall.idle - taken, wanted - taken
            for stall in stalls:
                taken = min(wanted, stall.room, self._spot_room)
                stall.room, wanted = stall.room - taken, wanted - taken
                self._spot_room -= taken
