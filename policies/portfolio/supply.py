"""All the room that a plan can book: the own sites, and after them the rented VMs as one place."""

import math

import numpy as np

from policies.common.sites import Sites
from policies.jobs import Job
from policies.market import Floats, Ints
from policies.planning import Board, Booking, Task
from policies.planning.problem import running_totals
from policies.planning.spreading import spread
from policies.planning.windows import best_window
from policies.portfolio.lazy import Lazy
from policies.portfolio.memory import Memory
from policies.portfolio.purse import Purse
from policies.portfolio.rental import Rental
from policies.portfolio.site_room import SiteDemand, lost_bid
from policies.view import View


class Supply:
    def __init__(self, view: View, sites: Sites, memory: Memory, slots: int) -> None:
        self._market = market = view.market
        self._slot, self._slots, self._forecast = view.slot, slots, memory.forecast
        self._sites = sites
        self._unseen = unseen = memory.forecast.unseen(market, view.slot, slots)
        kinds = market.instance_types
        self.rentals: Lazy[str, Rental] = Lazy(
            lambda name: Rental(
                view, kinds[name], memory.rentals[name].spot, memory.forecast, unseen[name]
            )
        )
        budgets = view.budgets(slots)
        self._purse = Purse(view, budgets, self.rentals, slots) if budgets else None
        self._has_sites = any(market.hosts.values())
        if self._has_sites:
            self._places = sites.places(view, slots)
            self._board = Board(self._places)
            self._demand = SiteDemand(market, unseen)
        self._rents: dict[str, Floats] = {}
        self._overflow: dict[str, Floats] = {}
        self.reprice()

    def reprice(self) -> None:
        """Update what room is worth: forecast jobs fill the sites first, and the rest rent."""
        if not self._has_sites:
            return
        self._overflow = self._demand.overflow(self._board.room.sum(axis=0))
        for name, share in self._overflow.items():
            if self._market.instance_types[name].rentable:
                rental = self.rentals[name]
                rental.unseen = self._unseen[name].share(share)
                self._rents[name] = rental.prices(1, self._slots, run_slots=self._slots)
        self._demand.value(lambda name: self._rents.get(name, lost_bid(self._forecast, name)))

    def temper_overflow(self, name: str) -> None:
        """Expect no larger a share of the forecast jobs to be rented than lately was.

        Jobs wait for a full site, so a count by slot overstates what there is to reserve for.
        """
        if name in self._rents:
            share = np.minimum(self._overflow[name], self._forecast.rented_share(name))
            self.rentals[name].unseen = self._unseen[name].share(share)

    def take(self, job: Job, booking: Booking, sign: int = 1) -> None:
        """Add a booking to the load or, with a `sign` of -1, remove it."""
        for run in booking:
            if run.place == self._sites.rented:
                self.rentals[job.instance_type].busy[run.start : run.end] += sign * run.count
            else:
                self._board.take(self._sites.kinds[job.instance_type], (run,), sign)

    def best(self, job: Job, task: Task, *, admitted: bool) -> tuple[Booking, float]:
        """Find the booking that can be promised and gains most, and give its expected gain.

        To be admitted, a job must pay for all that its room is worth to later jobs.
        """
        if task.fewest_slots > len(task.values):
            return (), 0.0
        width = job.width_from(self._slot)
        vms, costs = self._offers(job, task, width, admitted)
        if task.shape == "unbroken":
            return best_window(task, running_totals(costs), vms < task.width)
        booking = spread(task, vms, costs)
        if not booking:
            return (), 0.0
        cost = math.fsum(
            count * costs[place, start:end].sum() for start, end, count, place in booking
        )
        return booking, task.values.item(max(run.end for run in booking) - 1) - cost

    def _offers(self, job: Job, task: Task, width: int, admitted: bool) -> tuple[Ints, Floats]:
        """Give the VMs open to a job and the cost of each, by place and slot."""
        slots, name = len(task.values), job.instance_type
        vms = np.zeros((self._sites.rented + 1, slots), dtype=np.int64)
        costs = np.zeros(vms.shape)
        if self._market.hosts[name]:
            room, size = self._board.room[:, :slots], self._market.vm_size[name]
            vms[:-1] = self._places.vms_within(room, task.kind)
            free = room.sum(axis=0) - width / 2 * size
            if admitted and name in self._rents:
                rent, patient = self._rents[name][:slots], self._forecast.patient_share(name)
                prices = self._demand.placing_prices(free, size, rent, patient)
            else:
                prices = self._demand.prices(free, size)
            costs[:-1] = self._places.costs[task.kind, :, :slots] + prices
        rental = self.rentals[name] if self._market.instance_types[name].rentable else None
        if rental and (job.admitted or job.due <= self._slot or not rental.is_scarce):
            # The price holds for this width only, so a divisible job may not rent more.
            run_slots = -(-task.work // width)
            vms[-1] = rental.firm_vms(width, slots)
            if self._purse:
                vms[-1] = np.minimum(vms[-1], self._purse.affordable_vms(name, slots, run_slots))
            costs[-1] = rental.prices(width, slots, run_slots)
        return vms, costs
