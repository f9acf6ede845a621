"""What more load on one type's rented VMs is expected to cost, and how much can be promised."""

import math

import numpy as np

from policies.common.spot_outlook import SpotOutlook
from policies.market import UNLIMITED, Floats, InstanceType
from policies.portfolio.forecast import Forecast, Unseen
from policies.portfolio.lazy import Lazy
from policies.view import Fleet, View

# How long today's spot price says more than the usual one.
_SPOT_MEMORY_HOURS = 3
# Where a paid VM may yet fall idle, a later purchase is taken to be this much cheaper.
_PATIENCE = 0.02


def spot_prices(
    kind: InstanceType, fleet: Fleet, outlook: SpotOutlook, slot_hours: float, slots: int
) -> Floats:
    """Forecast a VM-slot: today's spot price tending to the usual one, or on-demand if none."""
    on_demand = kind.on_demand_per_hour or 0.0
    now = outlook.expected_price_per_hour(fleet, on_demand)
    usual = outlook.usual_price_per_hour
    if usual is None or fleet.spot_price_per_hour is None:
        usual = on_demand
    usual = min(usual, on_demand)
    fading = np.exp(np.arange(float(slots)) * (-slot_hours / _SPOT_MEMORY_HOURS))
    return np.asarray((usual + ((on_demand if now is None else now) - usual) * fading) * slot_hours)


class Rental:
    """Arrays run over the slots from the one that begins. Prices are for one VM-slot."""

    def __init__(
        self, view: View, kind: InstanceType, spot: SpotOutlook, forecast: Forecast, unseen: Unseen
    ) -> None:
        slots, market = len(unseen.mean), view.market
        self.kind, self.unseen, self._slot_s = kind, unseen, market.slot_s
        self.fleet = fleet = view.fleet(kind.name)
        self.busy = view.busy_ahead(kind.name, slots).astype(np.float64)
        self.on_demand = (kind.on_demand_per_hour or 0.0) * market.slot_hours
        self.spot = spot_prices(kind, fleet, spot, market.slot_hours, slots)
        self.spot_vms = np.full(slots, float(kind.max_spot))
        self.spot_vms[0] = fleet.spot_room
        self.interruption_chance = spot.interruption_chance
        self._usual_vms = forecast.usual_vms(kind.name, market.slot_s)

        paid = view.paid_ahead(kind.name, slots)
        # The view does not tell whose paid time ends, so take it to be the reservations'.
        self._firm = np.maximum(paid + float(fleet.reserved - fleet.paid), 0.0) + kind.max_on_demand
        self._firm[0] = min(self._firm.item(0), fleet.busy + fleet.room)
        self._spot_now = fleet.busy + fleet.room - self._firm.item(0)
        self.is_scarce = self._needs_spot(view)
        """Reserved and on-demand VMs may not suffice, so jobs wait unadmitted until they fit."""

        # Each tier has the load at which it begins, and what it adds to the price.
        tiers = [(paid, self.spot), (paid + self.spot_vms, self.on_demand - self.spot)]
        if kind.max_on_demand < UNLIMITED:
            # Beyond the limits, a later job is lost with its margin.
            margin = max(0.0, forecast.usual_bid(kind.name) - self.on_demand)
            tiers.append((self._firm + self._spot_now, np.full(slots, margin)))
        levels, self._steps = map(np.array, zip(*tiers, strict=True))
        self._levels: Lazy[int, Floats] = Lazy(lambda width: np.array([levels, levels - width]))
        """Where the tiers begin for the others' load, without and with so many more VMs."""

    def _needs_spot(self, view: View) -> bool:
        """Tell whether spot is on offer and demand may exceed the reserved and on-demand VMs."""
        kind = self.kind
        if kind.max_on_demand == UNLIMITED or not kind.max_spot or not self.fleet.spot_zone:
            return False
        queues = (queue for queue in view.queues if queue.job_class.instance_type == kind.name)
        waiting_vms = math.fsum(queue.backlog / queue.job_class.slots for queue in queues)
        return bool((self.busy + self.unseen.mean - self._firm).max() + waiting_vms > 0)

    def firm_vms(self, width: int, slots: int) -> Floats | int:
        """Count how many of `width` VMs can be promised in each slot, whatever becomes of spot."""
        if self.kind.max_on_demand == UNLIMITED:
            return width
        return np.asarray(np.minimum(np.maximum(self._firm[:slots] - self.busy[:slots], 0), width))

    def room_with_spot(self, slots: int) -> int:
        """Count the VMs open to a run that starts now, if today's spot VMs last."""
        return int((self._firm[:slots] - self.busy[:slots]).min() + self._spot_now)

    def prices(self, width: int, slots: int, run_slots: int) -> Floats:
        """Give the expected cost of each of `width` more VMs, by slot.

        It includes what forecast jobs will pay more because the cheap VMs are taken.
        """
        rooms = self._levels[width][:, :, :slots] - self.busy[:slots]
        free = np.maximum(rooms, 0.0)
        excess = self.unseen.head(slots).beyond(free) + (free - rooms)
        # What is left of the last billing cycle is wasted, unless another job comes to use it.
        run_s = run_slots * self._slot_s
        unused = self.kind.billed_s(run_s) / run_s - 1
        waste = unused * math.exp(-self._usual_vms / width)
        added = np.add.reduce((excess[1] - excess[0]) * self._steps[:, :slots])
        if self.kind.reservation or unused:
            added[1:] *= 1 - _PATIENCE
        return np.asarray(added * ((1 + waste) / width))
