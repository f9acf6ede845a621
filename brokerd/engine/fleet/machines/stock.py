"""One instance type's machines: which are free, what they cost, and where more can be had."""

import math
from collections import Counter
from collections.abc import Collection, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from brokerd.engine.fleet.interface import Surroundings
from brokerd.engine.fleet.machines.bill import Account, Bill
from brokerd.engine.fleet.machines.vm import Vm
from policies import UNLIMITED, Fleet, InstanceType, Source, Yard, Zone
from policies.market import Ints
from streams.records import FleetState
from streams.times import HOUR_S


class Rests(Struct):
    """The times until which nothing is launched, after the provider has refused."""

    on_demand_s: float = 0.0
    spot_s: float = 0.0
    zones: dict[str, float] = {}


class Kept(Struct):
    """What is stored of a stock, beside its VMs."""

    account: Account = field(default_factory=Account)
    rests: Rests = field(default_factory=Rests)
    demand: list[tuple[int, int]] = []
    """The VMs that jobs took in each recent slot in which they took any."""


class Opening(NamedTuple):
    """Room for more spot VMs in one zone."""

    price_per_hour: float
    zone: str
    room: int


class Stock:
    def __init__(self, kind: InstanceType, kept: Kept, books: Surroundings) -> None:
        self.kind, self.kept, self.usage = kind, kept, kept.account.usage
        self._slot_s, self._jobs = books.config.slot_s, books.jobs
        self._board, self._reservations = books.prices.spot[kind.name], books.reservations
        self.reserved = partial(books.reservations.count, kind.name)
        self.bill = Bill(kind, kept.account, self.reserved, books.ledger)
        self.booting: dict[str, Vm] = {}
        """Oldest first."""
        self.free: dict[str, Vm] = {}
        """Those that no job holds."""
        self.sources: dict[str, Source] = {}
        """What each job holds."""
        self.just_lost: Counter[str | None] = Counter()
        self.working = 0
        self._heeds_feed = books.config.machines.use_capacity_feed
        self._rounds_up = self._slot_s < kind.billed_s(self._slot_s)

    @property
    def now_s(self) -> int:
        return self._jobs.slot * self._slot_s

    def on_demand_count(self) -> int:
        return len(self.bill.vms[None])

    def spot_count(self) -> int:
        return sum(map(len, self.bill.vms.values())) - self.on_demand_count()

    def usable(self) -> list[Vm]:
        """List the free VMs that a job may be given."""
        return [vm for vm in self.free.values() if not vm.is_doomed]

    def is_paid(self, vm: Vm) -> bool:
        """Tell whether a VM costs nothing more in the slot that begins."""
        now_s = self.now_s
        return self._rounds_up and self.bill.paid_until_s(vm, now_s) >= now_s + self._slot_s

    def on_demand_room(self) -> int:
        """Count the on-demand VMs that may be launched now."""
        if self.kept.rests.on_demand_s > self.now_s:
            return 0
        return max(0, self.kind.max_on_demand + self.reserved() - self.on_demand_count())

    def openings(self) -> list[Opening]:
        """List the zones in which spot VMs may be launched now, the cheapest first."""
        openings = (
            Opening(tick.price_per_hour, zone, self._room_in(zone))
            for zone, tick in self._board.ticks.items()
        )
        return sorted(opening for opening in openings if opening.room)

    def free_of_charge(self, idle_on_demand: Collection[Vm]) -> int:
        """Count the on-demand VMs, idle or new, that reservations or paid time cover."""
        in_use = self.on_demand_count() - len(idle_on_demand)
        return max(sum(map(self.is_paid, idle_on_demand)), self.reserved() - in_use)

    def spot_room(self, openings: Iterable[Opening]) -> int:
        """Count the spot VMs that may be launched now."""
        room = min(self.kind.max_spot - self.spot_count(), sum(each.room for each in openings))
        return max(0, room)

    def rest(self, zone: str | None, until_s: float, *, everywhere: bool) -> None:
        rests = self.kept.rests
        if zone is None:
            rests.on_demand_s = max(rests.on_demand_s, until_s)
        elif everywhere:
            rests.spot_s = max(rests.spot_s, until_s)
        else:
            lasting = {each: end_s for each, end_s in rests.zones.items() if end_s > self.now_s}
            rests.zones = lasting | {zone: until_s}

    def is_resting(self) -> bool:
        rests = self.kept.rests
        return max(rests.on_demand_s, rests.spot_s, *rests.zones.values()) > self.now_s

    def offer(self) -> Fleet:
        """Count a VM that idles beyond its paid time as room, as the pool does."""
        kind, reserved, openings = self.kind, self.reserved(), self.openings()
        unpaid = [vm for vm in self.usable() if not self.is_paid(vm)]
        idle_spot = [(self.bill.price_of(vm), vm.zone) for vm in unpaid if vm.zone is not None]
        idle_on_demand = len(unpaid) - len(idle_spot)
        doomed = [vm for vm in self.free.values() if vm.is_doomed and vm.zone is not None]
        on_demand = self.on_demand_count() - idle_on_demand
        most_on_demand = self.on_demand_count() + self.on_demand_room()
        paid_on_demand = min(max(on_demand, reserved), most_on_demand)
        prices = [*idle_spot, *((each.price_per_hour, each.zone) for each in openings[:1])]
        price, zone = min(prices, default=None) or self._board.cheapest or (None, None)
        return Fleet(
            paid=paid_on_demand + self.spot_count() - len(idle_spot) - len(doomed),
            busy=self._jobs.occupancy.rented_now(kind.name),
            reserved=reserved,
            reserved_room=max(0, kind.max_reserved - reserved),
            on_demand_room=most_on_demand - paid_on_demand,
            spot_room=len(idle_spot) + self.spot_room(openings),
            spot_zone=zone,
            spot_price_per_hour=price,
            interrupted_zones=frozenset(self._board.interrupted_zones),
        )

    def yard(self) -> Yard:
        usable, board, zones = self.usable(), self._board, []
        idle = Counter(vm.zone for vm in usable)
        for price, name in sorted((tick.price_per_hour, z) for z, tick in board.ticks.items()):
            held = self.bill.vms.get(name, {})
            has_feed = self._heeds_feed and name in board.capacities
            zones.append(
                Zone(
                    name,
                    price,
                    room=self._room_in(name),
                    idle=idle[name],
                    held=len(held),
                    lost=self.just_lost[name],
                    is_proven=has_feed or any(vm.state == "ready" for vm in held.values()),
                    has_refused=self._has_refused(name),
                )
            )
        room = min(self.kind.max_spot - self.spot_count(), sum(zone.room for zone in zones))
        free_of_charge = self.free_of_charge([vm for vm in usable if vm.zone is None])
        return Yard(
            tuple(zones),
            max(0, room),
            self.on_demand_room(),
            idle[None],
            free_of_charge,
            self.on_demand_count(),
        )

    def paid_ahead(self, slots: int) -> Ints:
        paid = self._reservations.ahead(self.kind.name, self._jobs.slot, slots)
        on_demand = np.zeros(slots, dtype=np.int64)
        for vm, paid_s in self._paid_time():
            (on_demand if vm.zone is None else paid)[: int(paid_s // self._slot_s)] += 1
        reserved = self._reservations.ahead(self.kind.name, self._jobs.slot, slots)
        paid += np.maximum(on_demand - reserved, 0)
        paid[:1] = self.offer().paid
        return paid

    def owed_s(self) -> float:
        """Add up the VM-seconds that the billing rule would add if every VM were released now."""
        return math.fsum(paid_s for _, paid_s in self._paid_time())

    def state(self) -> FleetState:
        usage, cheapest = self.usage, self._board.cheapest
        return {
            "reserved": self.reserved(),
            "on_demand": self.on_demand_count(),
            "spot": self.spot_count(),
            "busy": self.working,
            "spot_price_per_hour": cheapest[0] if cheapest else None,
            "idle_vm_hours": _hours(usage.idle_s),
            "booting": len(self.booting),
            "paid_vm_hours": _hours(usage.paid_s),
            "booting_vm_hours": _hours(usage.booting_s),
            "setup_vm_hours": _hours(usage.setup_s),
            "lost_work_vm_hours": _hours(usage.lost_work_s),
            "launches_refused": usage.launches_refused,
            "vms_lost": usage.vms_lost,
        }

    def _has_refused(self, zone: str) -> bool:
        return max(self.kept.rests.spot_s, self.kept.rests.zones.get(zone, 0)) > self.now_s

    def _room_in(self, zone: str) -> int:
        price = self._board.ticks[zone].price_per_hour
        if self._has_refused(zone) or not self.kind.may_buy_spot(price):
            return 0
        most = self._board.capacity_of(zone) if self._heeds_feed else UNLIMITED
        return max(0, most - len(self.bill.vms.get(zone, ())))

    def _paid_time(self) -> list[tuple[Vm, float]]:
        now_s, zones = self.now_s, self.bill.vms.values() if self._rounds_up else ()
        return [
            (v, self.bill.paid_until_s(v, now_s) - now_s) for vms in zones for v in vms.values()
        ]


def _hours(seconds: float) -> float:
    return round(seconds / HOUR_S, 6)
