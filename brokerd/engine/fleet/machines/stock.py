"""One instance type's machines: which are free, what they cost, and where more can be had."""

import math
from collections import Counter
from collections.abc import Collection, Iterable
from functools import partial

import numpy as np
from msgspec import Struct, field

from brokerd.engine.fleet.interface import Surroundings
from brokerd.engine.fleet.machines.bill import Account, Bill
from brokerd.engine.fleet.machines.vm import Vm
from policies import UNLIMITED, Fleet, InstanceType, Yard, Zone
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


class Opening(Struct, frozen=True):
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
        return self._rounds_up and self.bill.paid_s(vm.bought_s, self.now_s) >= self._slot_s

    def on_demand_room(self) -> int:
        """Count the on-demand VMs that may be launched now."""
        if self.kept.rests.on_demand_s > self.now_s:
            return 0
        return max(0, self.kind.max_on_demand + self.reserved() - self.on_demand_count())

    def openings(self) -> list[Opening]:
        """List the zones in which spot VMs may be launched now, the cheapest first."""
        return [opening for opening in self._all_zones() if opening.room]

    def free_of_charge(self, idle_on_demand: Collection[Vm]) -> int:
        """Count the on-demand VMs, idle or new, that reservations or paid time cover."""
        in_use = self.on_demand_count() - len(idle_on_demand)
        return max(sum(map(self.is_paid, idle_on_demand)), self.reserved() - in_use)

    def spot_room(self, openings: Iterable[Opening]) -> int:
        """Count the spot VMs that may be launched now."""
        room = min(self.kind.max_spot - self.spot_count(), sum([each.room for each in openings]))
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
        prices = [(openings[0].price_per_hour, openings[0].zone)] if openings else []
        idle_on_demand = idle_spot = doomed_spot = 0
        for vm in self.free.values():
            if vm.is_doomed:
                doomed_spot += vm.zone is not None
            elif self.is_paid(vm):
                continue
            elif vm.zone is None:
                idle_on_demand += 1
            else:
                idle_spot += 1
                prices.append((self.bill.price_of(vm), vm.zone))
        on_demand = self.on_demand_count()
        most_on_demand = on_demand + self.on_demand_room()
        paid_on_demand = min(max(on_demand - idle_on_demand, reserved), most_on_demand)
        price, zone = min(prices) if prices else self._board.cheapest or (None, None)
        return Fleet(
            paid=paid_on_demand + self.spot_count() - idle_spot - doomed_spot,
            busy=self._jobs.occupancy.rented_now(kind.name),
            reserved=reserved,
            reserved_room=max(0, kind.max_reserved - reserved),
            on_demand_room=most_on_demand - paid_on_demand,
            spot_room=idle_spot + self.spot_room(openings),
            spot_zone=zone,
            spot_price_per_hour=price,
            interrupted_zones=frozenset(self._board.interrupted_zones),
        )

    def yard(self) -> Yard:
        usable, board, zones = self.usable(), self._board, []
        idle, refusing = [vm.zone for vm in usable], self._refusing_zones()
        for opening in self._all_zones():
            name = opening.zone
            held = self.bill.vms.get(name, {})
            has_feed = self._heeds_feed and name in board.capacities
            zones.append(
                Zone(
                    name,
                    opening.price_per_hour,
                    room=opening.room,
                    idle=idle.count(name),
                    held=len(held),
                    lost=self.just_lost.get(name, 0),
                    is_proven=has_feed or any(vm.state == "ready" for vm in held.values()),
                    has_refused=name in refusing,
                )
            )
        room = min(self.kind.max_spot - self.spot_count(), sum(zone.room for zone in zones))
        free_of_charge = self.free_of_charge([vm for vm in usable if vm.zone is None])
        return Yard(
            tuple(zones),
            max(0, room),
            self.on_demand_room(),
            idle.count(None),
            free_of_charge,
            self.on_demand_count(),
        )

    def paid_ahead(self, slots: int) -> Ints:
        paid = self._reservations.ahead(self.kind.name, self._jobs.slot, slots)
        on_demand = np.zeros(slots, dtype=np.int64)
        for paid_s, is_spot, count in self._paid_times():
            (paid if is_spot else on_demand)[: int(paid_s // self._slot_s)] += count
        reserved = self._reservations.ahead(self.kind.name, self._jobs.slot, slots)
        paid += np.maximum(on_demand - reserved, 0)
        paid[:1] = self.offer().paid
        return paid

    def owed_s(self) -> float:
        """Add up the VM-seconds that the billing rule would add if every VM were released now."""
        return math.fsum(paid_s * count for paid_s, _, count in self._paid_times())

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

    def _refusing_zones(self) -> Collection[str]:
        rests, now_s = self.kept.rests, self.now_s
        if rests.spot_s > now_s:
            return self._board.ticks
        return [zone for zone, until_s in rests.zones.items() if until_s > now_s]

    def _all_zones(self) -> list[Opening]:
        """List the zones that have a price, with room or without, the cheapest first."""
        board, refusing, openings = self._board, self._refusing_zones(), []
        has_feed = self._heeds_feed and board.capacities
        for price, zone in board.by_price:
            room = 0
            if zone not in refusing and self.kind.may_buy_spot(price):
                most = board.capacity_of(zone) if has_feed else UNLIMITED
                room = max(0, most - len(self.bill.vms.get(zone, ())))
            openings.append(Opening(price, zone, room))
        return openings

    def _paid_times(self) -> Iterable[tuple[float, bool, int]]:
        return self.bill.paid_times(self.now_s) if self._rounds_up else ()


def _hours(seconds: float) -> float:
    return round(seconds / HOUR_S, 6)
