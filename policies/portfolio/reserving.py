"""Reserve the VMs that are expected to save their fee."""

from bisect import bisect_left

import numpy as np

from policies.common.break_even import DemandHistory, SpotOffer
from policies.market import InstanceType, Market, Reservation
from policies.portfolio.rental import Rental
from policies.view import Fleet, View

# The forecast knows no cycle longer than a week, and is worked out slot by slot.
_MAX_FORECAST_HOURS = 7 * 24
_MAX_FORECAST_SLOTS = 2016


def is_foreseeable(offer: Reservation, market: Market) -> bool:
    """Tell whether the forecast can be trusted for a whole term."""
    return offer.term_slots <= min(_MAX_FORECAST_HOURS / market.slot_hours, _MAX_FORECAST_SLOTS)


def count_by_forecast(rental: Rental, term_slots: int, fee: float) -> int:
    """Count the further reservations whose fee the booked and forecast jobs would save."""
    unseen, busy = rental.unseen.head(term_slots), rental.busy[:term_slots]
    spot, spot_vms = rental.spot[:term_slots], rental.spot_vms[:term_slots]

    def loses(count: int) -> bool:
        # Older reservations count as if they lasted: renewing them is a decision of its own.
        room = rental.fleet.reserved + count - 0.5 - busy
        rooms = np.array([room, room + spot_vms])
        used, saves_on_demand = np.where(rooms < 0, 1, unseen.chance_beyond(rooms))
        savings = used * spot + saves_on_demand * (rental.on_demand - spot)
        # If the term's last slot would save more than its first, a later term is better.
        return bool(savings.sum() < fee or savings[0] < savings[-1])

    wanted = wanted_now(int(busy[0]), rental.fleet)
    return bisect_left(range(1, wanted + 1), True, key=loses)


def count_by_history(
    view: View, kind: InstanceType, history: DemandHistory, busy: int, spot: SpotOffer
) -> int:
    """Count the further reservations that the last term's demand would have paid for.

    This slot's demand, `busy`, is added to `history`.
    """
    offer, fleet, market = kind.reservation, view.fleet(kind.name), view.market
    assert offer is not None
    if count := wanted_now(busy, fleet):
        fee = market.reservation_fee(offer) / ((kind.on_demand_per_hour or 0) * market.slot_hours)
        worth = history.worth_reserving(view.slot, [busy], spot, offer.term_slots, fee)
        count = max(0, min(count, worth - fleet.reserved))
    history.record(view.slot, busy, spot, offer.term_slots)
    return count


def wanted_now(busy: int, fleet: Fleet) -> int:
    """Count the VMs to buy in this slot; a reservation that would begin idle can wait."""
    return max(0, min(busy - fleet.paid, fleet.reserved_room))
