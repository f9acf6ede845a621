"""The on-demand and spot VMs of one instance type in the pool, and their bill."""

from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import product
from operator import attrgetter
from typing import Literal

import numpy as np
from msgspec import Struct

from brokerd.engine.journal import Journal
from brokerd.engine.money.ledger import Ledger, rent_nanos
from policies import InstanceType
from policies.market import Ints

Metered = Literal["on_demand", "spot"]


class Lot(Struct):
    """VMs that were bought together."""

    option: Metered
    zone: str | None
    count: int
    paid_until_s: int
    price_per_hour: float
    """The price of their latest payment."""
    new: bool = True
    """Nothing is paid yet, so the billing minimum is still owed."""
    bought_s: int = 0


class Order(Struct):
    """VMs to pay for in a slot, and where new ones would come from."""

    option: Metered
    zone: str | None
    price: float
    count: int
    reason: str


Orders = tuple[Order, Order]
"""For on-demand VMs, and for spot."""


class Loss(Struct, frozen=True):
    """The provider takes up to `count` of the spot VMs that we had in a zone at `time_s`."""

    zone: str
    count: int
    time_s: float
    reason: str


class Holdings(Struct):
    lots: list[Lot] = []
    opening_prices: dict[str, float] = {}
    """The spot price of each zone when the current slot began."""
    busy: int = 0
    idle_s: int = 0
    """All the VM-seconds so far that were paid for and ran no job."""


class Lots:
    """A slot is billed when it ends, since losing a spot VM changes what the slot costs."""

    def __init__(
        self, kind: InstanceType, slot_s: int, holdings: Holdings, ledger: Ledger, journal: Journal
    ) -> None:
        self.kind = kind
        self.holdings = holdings
        self.on_demand_price = kind.on_demand_per_hour or 0.0
        self._slot_s = slot_s
        self._ledger = ledger
        self._journal = journal

    def counts(self, paid_until_s: int = 0) -> tuple[int, int]:
        """Count the on-demand and the spot VMs."""
        on_demand = spot = 0
        for lot in self.holdings.lots:
            if lot.paid_until_s < paid_until_s:
                continue
            if lot.option == "spot":
                spot += lot.count
            else:
                on_demand += lot.count
        return on_demand, spot

    def paid_ahead(self, slot: int, slots: int, *, count_spot: bool) -> Ints:
        paid = np.zeros(slots, dtype=np.int64)
        for lot in self.holdings.lots:
            if count_spot or lot.option != "spot":
                paid[: lot.paid_until_s // self._slot_s - slot] += lot.count
        return paid

    def rent(self, orders: Orders, spot_prices: Mapping[str, float], slot: int) -> None:
        """Fill a slot's orders from the VMs whose paid time ends, and buy the rest.

        Those that no order takes are released, after the purchases that replace them.
        """
        start_s, end_s = slot * self._slot_s, (slot + 1) * self._slot_s
        ending = [lot for lot in self.holdings.lots if lot.paid_until_s < end_s]
        if _are_all_renewed(ending, orders):
            return
        ending.sort(key=lambda lot: -lot.paid_until_s)
        spare = {id(lot): lot.count for lot in ending}
        paid_on_demand, paid_spot = self.counts(end_s)
        room = {
            "on_demand": self.kind.max_on_demand - paid_on_demand - orders[0].count,
            "spot": self.kind.max_spot - paid_spot - orders[1].count,
        }

        def keep(order: Order, lot: Lot) -> None:
            count = min(order.count, spare[id(lot)])
            if lot.option != order.option:
                count = max(0, min(count, room[lot.option]))
                room[lot.option] -= count
                room[order.option] += count
            order.count -= count
            spare[id(lot)] -= count

        for order, lot in product(orders, ending):
            if (lot.option, lot.zone) == (order.option, order.zone):
                keep(order, lot)
        for order, lot in product(orders, ending):
            if order.count and not self._should_move(lot, order, spot_prices, start_s):
                keep(order, lot)
        for order in orders:
            self.buy(order, slot)
        self._release(zip(ending, spare.values(), strict=True), start_s)

    def buy(self, order: Order, slot: int) -> None:
        if order.count > 0:
            option, zone, price, start_s = (
                order.option,
                order.zone,
                order.price,
                slot * self._slot_s,
            )
            self.holdings.lots.append(Lot(option, zone, order.count, start_s, price, True, start_s))
            self._write("purchase", order.reason, option, order.count, zone, price_per_hour=price)

    def lose_spot(self, loss: Loss, slot: int) -> int:
        """Give up spot VMs, which then cost nothing from this slot's start; return how many."""
        lost = 0
        # Least paid time first, so that the records alone tell which VMs went.
        lots = sorted(self.holdings.lots, key=attrgetter("paid_until_s", "new", "price_per_hour"))
        for lot in lots:
            if lot.zone == loss.zone and lot.bought_s < loss.time_s:
                taken = min(lot.count, loss.count - lost)
                unused_s = lot.paid_until_s - slot * self._slot_s
                self._ledger.pay("spot", -rent_nanos(lot.price_per_hour, taken * unused_s))
                lot.count -= taken
                lost += taken
        if lost:
            self._forget_empty_lots()
            self._write("release", loss.reason, "spot", lost, loss.zone)
        return lost

    def settle(self, slot: int, reserved: int) -> None:
        """Pay for a slot that has ended, in which `reserved` more VMs were there for the jobs."""
        self._book_mismatch(spare=reserved + sum(self.counts()) - self.holdings.busy)
        end_s = (slot + 1) * self._slot_s
        for lot in self.holdings.lots:
            if lot.paid_until_s < end_s:
                self._pay_through(lot, end_s)

    def _book_mismatch(self, spare: int) -> None:
        if spare >= 0:
            self.holdings.idle_s += spare * self._slot_s
        else:
            # Only an outage leaves jobs without our VMs; providers then charge the on-demand rate.
            self._ledger.pay("on_demand", rent_nanos(self.on_demand_price, -spare * self._slot_s))

    def _should_move(
        self, lot: Lot, order: Order, spot_prices: Mapping[str, float], start_s: int
    ) -> bool:
        """Tell whether a new VM is to take the place of one from elsewhere.

        That throws away what is left of the old one's paid time, and owes the minimum anew.
        """
        price = self.on_demand_price if lot.zone is None else spot_prices.get(lot.zone)
        if price is None or price > min(self.on_demand_price, self.kind.max_price_per_hour):
            return True
        new_s = self.kind.billed_s(self._slot_s)
        end_s = start_s + self._slot_s
        saved_s = min(self._renewal_s(lot, end_s), start_s + new_s - lot.paid_until_s)
        if lot.option == order.option:
            return order.price * new_s < price * saved_s
        # The policy may have other reasons for a dearer option, as long as no paid time is lost.
        return order.price * new_s <= max(price, order.price) * saved_s

    def _release(self, counts: Iterable[tuple[Lot, int]], start_s: int) -> None:
        released: Counter[tuple[Metered, str | None]] = Counter()
        for lot, count in counts:
            if count:
                released[lot.option, lot.zone] += count
                self.holdings.idle_s += count * (lot.paid_until_s - start_s)
                lot.count -= count
        self._forget_empty_lots()
        for (option, zone), count in sorted(released.items(), key=lambda item: item[0][0]):
            self._write("release", "not_renewed", option, count, zone)

    def _renewal_s(self, lot: Lot, end_s: int) -> int:
        """Give the time that is billed for keeping a lot until `end_s`."""
        unpaid_s = end_s - lot.paid_until_s
        if lot.new:
            return self.kind.billed_s(unpaid_s)
        return unpaid_s + -unpaid_s % self.kind.billing_increment_s

    def _pay_through(self, lot: Lot, end_s: int) -> None:
        billed_s = self._renewal_s(lot, end_s)
        if lot.zone is None:
            lot.price_per_hour = self.on_demand_price
        else:
            opening = self.holdings.opening_prices.get(lot.zone, lot.price_per_hour)
            lot.price_per_hour = min(opening, self.on_demand_price)
        self._ledger.pay(lot.option, rent_nanos(lot.price_per_hour, lot.count * billed_s))
        lot.paid_until_s += billed_s
        lot.new = False

    def _forget_empty_lots(self) -> None:
        self.holdings.lots = [lot for lot in self.holdings.lots if lot.count]

    def _write(
        self, kind: str, reason: str, option: str, count: int, zone: str | None, **terms: object
    ) -> None:
        if zone is not None:
            terms["zone"] = zone
        name = self.kind.name
        self._journal.write(kind, reason, instance_type=name, option=option, count=count, **terms)


def _are_all_renewed(ending: list[Lot], orders: Orders) -> bool:
    """Tell whether the orders ask for just these VMs, as they do in most short slots."""
    on_demand, spot = orders
    more_on_demand, more_spot = on_demand.count, spot.count
    for lot in ending:
        if lot.option == "on_demand":
            more_on_demand -= lot.count
        elif lot.zone == spot.zone:
            more_spot -= lot.count
        else:
            return False
    return more_on_demand == more_spot == 0
