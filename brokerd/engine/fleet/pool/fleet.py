"""Make each type's pool match the jobs that run on it."""

import math
from collections.abc import Collection

from brokerd.engine.fleet.holders import Holders
from brokerd.engine.fleet.interface import Claim, Headroom, Surroundings, Wishes
from brokerd.engine.fleet.pool.lots import Holdings, Loss, Lots, Metered, Order, Orders
from brokerd.engine.fleet.worst_case import worst_rent
from brokerd.engine.stored import Entries, Stored
from policies import UNLIMITED, Fleet, Job, Place, Rent, Stretch, Yard
from policies.market import Floats, Ints
from streams.events import SpotEvent, SpotInterruption, SpotPrice, VmEvent
from streams.records import FleetState
from streams.times import HOUR_S


class Pool:
    def __init__(self, books: Surroundings, stored: Stored) -> None:
        self._slot_s, self._jobs = books.config.slot_s, books.jobs
        self._lifecycle, self._journal = books.lifecycle, books.journal
        self._spot = books.prices.spot
        self._reservations = books.reservations
        self._holdings = stored.one("pool", dict[str, Holdings]) or {}
        self._lots: dict[str, Lots] = {}
        for name, kind in books.config.as_market.instance_types.items():
            holdings = self._holdings.setdefault(name, Holdings())
            self._lots[name] = Lots(kind, self._slot_s, holdings, books.ledger, books.journal)

    def types_in_use(self) -> set[str]:
        return {name for name, holdings in self._holdings.items() if holdings.lots}

    def cannot_wait(self, instance_type: str, zone: str) -> bool:
        return any(lot.zone == zone for lot in self._holdings[instance_type].lots)

    def offer(self, instance_type: str) -> Fleet:
        slot, lots, board = self._jobs.slot, self._lots[instance_type], self._spot[instance_type]
        kind, end_s = lots.kind, (slot + 1) * self._slot_s
        reserved = self._reservations.count(instance_type)
        paid_on_demand, paid_spot = lots.counts(end_s)
        price, zone = board.cheapest or (None, None)
        spot_on_offer = price is not None and kind.may_buy_spot(price)
        return Fleet(
            paid=reserved + paid_spot + paid_on_demand,
            busy=self._jobs.occupancy.rented_now(instance_type),
            reserved=reserved,
            reserved_room=max(0, kind.max_reserved - reserved),
            on_demand_room=max(0, kind.max_on_demand - paid_on_demand),
            spot_room=max(0, kind.max_spot - paid_spot) if spot_on_offer else 0,
            spot_zone=zone,
            spot_price_per_hour=price,
            interrupted_zones=frozenset(board.interrupted_zones),
        )

    def yard(self, instance_type: str) -> Yard:
        raise LookupError('the pool has no yard: that needs `fleet = "machines"`')

    def holders(self, instance_type: str) -> Holders:
        return Holders(self._jobs)

    def paid_ahead(self, instance_type: str, slots: int) -> Ints:
        return self._paid_ahead(instance_type, slots, count_spot=True)

    def spot_on_offer(self, instance_type: str) -> int:
        kind, cheapest = self._lots[instance_type].kind, self._spot[instance_type].cheapest
        return kind.max_spot if cheapest and kind.may_buy_spot(cheapest[0]) else 0

    def claim(self, job: Job) -> Claim:
        rented = tuple(each for each in job.running + job.booked if each.site is None)
        vms_until = {each.end: each.count for each in rented}
        return Claim(
            rented,
            tuple(
                Stretch(each.start, each.start + 1, 1)
                for each in job.booked
                if each.site is None and each.count > vms_until.get(each.start, 0)
            ),
        )

    def worst_cost(
        self, instance_type: str, vms: Ints, period_starts: Ints, more_reserved: Ints | int = 0
    ) -> Floats:
        # Spot that is paid for does not count, since it may be lost.
        unpaid = vms - more_reserved - self._paid_ahead(instance_type, len(vms), count_spot=False)
        return worst_rent(self._lots[instance_type].kind, self._slot_s, unpaid, period_starts)

    def owed(self, instance_type: str) -> float:
        """Give nothing: a billing cycle is booked as it begins."""
        return 0.0

    def is_refused(self, instance_type: str) -> bool:
        return False

    def bookings(
        self, places: dict[str, Place], admitted_ids: Collection[str]
    ) -> tuple[dict[str, Place], set[str]]:
        return places, set()

    def state(self, instance_type: str) -> FleetState:
        lots, cheapest = self._lots[instance_type], self._spot[instance_type].cheapest
        on_demand, spot = lots.counts()
        return {
            "reserved": self._reservations.count(instance_type),
            "on_demand": on_demand,
            "spot": spot,
            "busy": lots.holdings.busy,
            "spot_price_per_hour": cheapest[0] if cheapest else None,
            "idle_vm_hours": round(lots.holdings.idle_s / HOUR_S, 6),
        }

    def begin_slot(self, *, missed: bool) -> None:
        """Do nothing: a loss is dealt with as it is heard."""

    def provide(self, wishes: Wishes, headroom: Headroom) -> None:
        plans = []
        for name, lots in self._lots.items():
            on_demand, spot = (
                wishes.rents.get((name, "on_demand")),
                wishes.rents.get((name, "spot")),
            )
            is_wanted = on_demand or spot or self._jobs.occupancy.rented_now(name)
            if lots.kind.rentable and (is_wanted or lots.holdings.lots):
                offer, price = self.offer(name), lots.on_demand_price
                spot_price, zone = self._spot[name].cheapest or (price, None)
                orders = (
                    _order("on_demand", None, price, on_demand),
                    _order("spot", zone, spot_price, spot),
                )
                _cut_unaffordable(name, orders, offer, headroom)
                plans.append((lots, orders, offer))
        for lots, orders, offer in plans:
            self._cover_jobs(lots.kind.name, orders, offer)
            lots.rent(orders, self._spot[lots.kind.name].prices, self._jobs.slot)

    def open_slot(self) -> None:
        for name, lots in self._lots.items():
            lots.holdings.busy = self._jobs.running_vms[None, name]
            lots.holdings.opening_prices = self._spot[name].prices

    def hear(self, event: SpotEvent | VmEvent, replace_at_s: float | None) -> str | None:
        if isinstance(event, VmEvent):
            return f'{event.type} needs `fleet = "machines"`'
        lots = self._lots[event.instance_type]
        if isinstance(event, SpotInterruption):
            loss = Loss(event.zone, event.count, event.time.timestamp(), "interrupted")
        elif isinstance(event, SpotPrice) and event.price_per_hour > lots.on_demand_price:
            # It holds from its time on, so it also takes the VMs that were bought since.
            loss = Loss(event.zone, UNLIMITED, math.inf, "spot_above_on_demand")
        else:
            return None
        if replace_at_s is not None:
            self._journal.move_to(self._jobs.slot, replace_at_s)
        if lots.lose_spot(loss, self._jobs.slot) and replace_at_s is not None:
            self._replace_lost(lots, loss.reason)
        return None

    def settle(self) -> None:
        for name, lots in self._lots.items():
            lots.settle(self._jobs.slot, self._reservations.count(name))

    def entries(self, *, changed_only: bool) -> Entries:
        return {"pool": {name: lots.holdings for name, lots in self._lots.items()}}

    def forget_changes(self) -> None:
        """Do nothing: lots are few, and stored whole."""

    def _cover_jobs(self, name: str, orders: Orders, offer: Fleet) -> None:
        """Add the VMs that the jobs need beyond the orders, or stop the jobs that can get none."""
        busy = offer.busy
        if offer.room < 0:
            busy -= self._shed(name, -offer.room, self._jobs.slot)
        short = max(0, busy - offer.paid - orders[0].count - orders[1].count)
        for order, room in (orders[0], offer.on_demand_room), (orders[1], offer.spot_room):
            if extra := min(short, room - order.count):
                short -= extra
                order.count, order.reason = order.count + extra, "cover"

    def _paid_ahead(self, instance_type: str, slots: int, *, count_spot: bool) -> Ints:
        slot = self._jobs.slot
        metered = self._lots[instance_type].paid_ahead(slot, slots, count_spot=count_spot)
        return metered + self._reservations.ahead(instance_type, slot, slots)

    def _replace_lost(self, lots: Lots, reason: str) -> None:
        """Buy on-demand VMs for the running jobs that have none, and stop those left over."""
        name, slot, holdings = lots.kind.name, self._jobs.slot, lots.holdings
        reserved = self._reservations.count(name)
        on_demand, spot = lots.counts()
        most = reserved + max(lots.kind.max_on_demand, on_demand) + spot
        if holdings.busy > most:
            holdings.busy -= self._shed(name, holdings.busy - most, slot + 1)
        count = holdings.busy - reserved - on_demand - spot
        lots.buy(Order("on_demand", None, lots.on_demand_price, count, reason), slot)

    def _shed(self, instance_type: str, short: int, from_slot: int) -> int:
        """Free at least `short` rented VMs in this slot at the least harm; return how many."""
        slot = self._jobs.slot

        def vms_now(job: Job) -> int:
            # Once a slot is under way, a booking for it is one that an outage missed: it has no VM.
            stretches = job.running + job.booked if from_slot == slot else job.running
            return sum(each.count for each in stretches if each.site is None and each.start <= slot)

        def harm(job: Job) -> tuple[bool, bool, float, int]:
            is_running = job.state == "running"
            lost = not (job.interruptible or job.divisible) if is_running else job.due <= slot
            return lost, is_running, job.penalty if lost else -job.due, -job.number

        jobs = (job for job in self._jobs.open.values() if job.instance_type == instance_type)
        freed = 0
        for job in sorted(filter(vms_now, jobs), key=harm):
            if freed >= short:
                break
            freed += vms_now(job)
            self._lifecycle.send_back(job, "no_capacity", from_slot)
        return freed


def _order(option: Metered, zone: str | None, price: float, rent: Rent | None) -> Order:
    return Order(option, zone, price, *(rent.count, rent.reason) if rent else (0, "cover"))


def _cut_unaffordable(name: str, orders: Orders, offer: Fleet, headroom: Headroom) -> None:
    """Cut the VMs that no job needs, unless there is money to spare for them."""
    count = orders[0].count + orders[1].count
    idle = min(count, count + offer.paid - offer.busy)
    if idle > 0 and not headroom.take_for_idle(name, offer.paid + count):
        for order in orders:
            cut = min(order.count, idle)
            order.count, idle = order.count - cut, idle - cut
