"""What the spending limits leave for more rented VMs, as a plan books them."""

from collections.abc import Mapping, Sequence

import numpy as np

from policies.market import UNLIMITED, Floats, Ints
from policies.portfolio.rental import Rental
from policies.view import Budget, View

_ROUNDING = 1e-9


class Purse:
    def __init__(
        self, view: View, budgets: Sequence[Budget], rentals: Mapping[str, Rental], slots: int
    ) -> None:
        self._slot_s, self._budgets, self._rentals = view.market.slot_s, budgets, rentals
        kinds = view.market.instance_types
        self._paid = {name: view.paid_ahead(name, slots) for name in kinds if kinds[name].rentable}
        self._rent_at_first = self._rent()

    def affordable_vms(self, instance_type: str, slots: int, run_slots: int) -> Ints:
        """Count, erring low, the further VMs in each slot that could run for so long."""
        rental, added = self._rentals[instance_type], self._rent() - self._rent_at_first
        vms = np.full(slots, float(UNLIMITED))
        for budget in self._budgets:
            periods = budget.periods
            left = budget.left[: periods[-1] + 1] - np.bincount(periods, added)
            run_s = min(run_slots, np.bincount(periods).max()) * self._slot_s
            per_vm = rental.on_demand * rental.kind.billed_s(int(run_s)) / self._slot_s
            vms = np.minimum(vms, np.maximum(left[periods[:slots]], 0) / per_vm + _ROUNDING)
        paid_and_idle = np.maximum(self._paid[instance_type] - rental.busy, 0)[:slots]
        return np.asarray(vms + paid_and_idle, dtype=np.int64)

    def _rent(self) -> Floats:
        """Give the most that the VMs booked so far cost in each slot."""
        rents = [
            self._rentals[name].on_demand * np.maximum(self._rentals[name].busy - paid, 0)
            for name, paid in self._paid.items()
        ]
        return np.asarray(np.sum(rents, axis=0))
