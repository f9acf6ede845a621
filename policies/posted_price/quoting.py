"""Price work from its needs and its list price. No job, and so no bid, comes in here."""

import math
from collections import Counter
from typing import NamedTuple

from policies.jobs import Stretch
from policies.posted_price.board import PriceBoard
from policies.posted_price.layout import Needs, cheapest

# A window without room grows by this factor, so that a long one is searched only when it must be.
_WIDENING = 8


class Offer(NamedTuple):
    stretches: tuple[Stretch, ...]
    amount: float
    multiple: float
    """The curve's mean price over the stretches, as a multiple of the list price."""


class _Placement(NamedTuple):
    stretches: tuple[Stretch, ...]
    mean_surcharge: float
    electricity: float


class Quoter:
    """With `within_list`, the floor gives way where electricity would lift it above list."""

    def __init__(self, board: PriceBoard, window_factor: float, *, within_list: bool) -> None:
        self._board = board
        self._window_factor = window_factor
        self._within_list = within_list
        # Refusals change no price, and room never comes back within a decision.
        self._found: dict[Needs, _Placement] = {}
        self._no_room: set[Needs] = set()
        self._full_slots: Counter[str] = Counter()
        """By instance type: how many slots from now are known to have no room at any site."""

    def offer(self, needs: Needs, list_price: float) -> Offer | None:
        """Quote the cheapest place for the work, if there is any."""
        placement = self._find(needs)
        if placement is None:
            return None
        whole_slots = self._list_per_slot(needs.instance_type) * needs.work
        paid_share = list_price / whole_slots if whole_slots else 1.0
        amount = self._amount(
            list_price, placement.mean_surcharge, placement.electricity, paid_share
        )
        return Offer(
            placement.stretches, amount, self._board.curve.floor + placement.mean_surcharge
        )

    def book(self, instance_type: str, stretches: tuple[Stretch, ...]) -> None:
        self._board.take(instance_type, stretches)
        self._found.clear()

    def prices_per_hour(self, instance_type: str) -> dict[str, float]:
        """Give the price of one more VM in the slot that begins, at each site that can run it."""
        board, list_price = self._board, self._list_per_slot(instance_type)
        surcharges, electricity = (each[0].tolist() for each in board.prices(instance_type, 0, 1))
        prices = {}
        for site in board.market.hosts[instance_type]:
            column = board.columns[site]
            amount = self._amount(list_price, surcharges[column], electricity[column], 1.0)
            prices[site] = amount / board.market.slot_hours
        return prices

    def _amount(
        self, list_price: float, surcharge: float, electricity: float, paid_share: float
    ) -> float:
        floor = self._board.curve.floor
        quiet = floor * list_price + electricity
        if self._within_list and floor <= 1:
            # Electricity that is dearer by the hour than the list price is still passed on.
            quiet = min(quiet, max(list_price, electricity * paid_share))
        return max(0.0, quiet + surcharge * list_price)

    def _find(self, needs: Needs) -> _Placement | None:
        if needs in self._no_room:
            return None
        placement = self._found.get(needs) or self._search(needs)
        if placement is None:
            self._no_room.add(needs)
        else:
            self._found[needs] = placement
        return placement

    def _search(self, needs: Needs) -> _Placement | None:
        # Rounded first, because 1.1 times 50 slots is a little over 55 in floats.
        window = math.ceil(round(self._window_factor * needs.usual_slots, 6))
        while True:
            placement = self._cheapest_before(needs, min(window, needs.end_by))
            if placement or window >= needs.end_by:
                return placement
            window *= _WIDENING

    def _cheapest_before(self, needs: Needs, end: int) -> _Placement | None:
        board, name = self._board, needs.instance_type
        full = self._full_slots[name]
        if end <= full:
            return None
        rates, first_slot = board.rates(name, full, end), board.slot + full
        with_room = rates.room.any(axis=1)
        self._full_slots[name] = full + int(with_room.argmax()) if with_room.any() else end
        cost = rates.surcharge * self._list_per_slot(name) + rates.electricity
        stretches = cheapest(needs.after(full), cost, rates.room, board.sites, first_slot)
        if not stretches:
            return None
        surcharge = electricity = 0.0
        for stretch in stretches:
            rows = slice(stretch.start - first_slot, stretch.end - first_slot)
            column = board.columns[str(stretch.site)]
            surcharge += stretch.count * float(rates.surcharge[rows, column].sum())
            electricity += stretch.count * float(rates.electricity[rows, column].sum())
        return _Placement(stretches, surcharge / needs.work, electricity)

    def _list_per_slot(self, instance_type: str) -> float:
        market = self._board.market
        return market.instance_types[instance_type].list_price_per_hour * market.slot_hours
