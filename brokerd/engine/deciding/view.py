"""The engine's side of `policies.View`."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType

import numpy as np

from brokerd.engine.fleet.interface import RentedFleet
from brokerd.engine.jobs.book import JobBook
from brokerd.engine.jobs.effort import survives_a_loss
from brokerd.engine.limits.guard import Guard
from brokerd.engine.prices.book import PriceBook
from policies import Budget, Fleet, Holders, Job, Market, Queue, Source, Yard
from policies.market import Floats, Ints


class SlotView:
    """Make a new one after any change to the books."""

    def __init__(
        self,
        market: Market,
        jobs: JobBook,
        fleet: RentedFleet,
        prices: PriceBook,
        guard: Guard,
        last_number_shown: int,
        completed: Sequence[Job],
    ) -> None:
        self.market = market
        self.slot = jobs.slot
        self.completed = completed
        self.waiting: Mapping[str, Job] = MappingProxyType(jobs.waiting)
        self._jobs, self._fleet, self._prices, self._guard = jobs, fleet, prices, guard
        self.arrivals, self.due = jobs.waiting_after(last_number_shown), jobs.due_now()
        self._offers: dict[str, Fleet] = {}

    @cached_property
    def queues(self) -> list[Queue]:
        queues = map(self._jobs.queues.__getitem__, sorted(self._jobs.queues))
        return [Queue(queue.job_class, queue.jobs.values(), queue.backlog) for queue in queues]

    @cached_property
    def placed(self) -> list[Job]:
        return self._jobs.in_order(job_id for ids in self._jobs.starts.values() for job_id in ids)

    def fleet(self, instance_type: str) -> Fleet:
        if (offer := self._offers.get(instance_type)) is None:
            offer = self._offers[instance_type] = self._fleet.offer(instance_type)
        return offer

    def yard(self, instance_type: str) -> Yard:
        return self._fleet.yard(instance_type)

    def on_machines(self, instance_type: str) -> list[tuple[Job, Source]]:
        return self._fleet.holders(instance_type).all()

    def holders(self, instance_type: str) -> Holders:
        return self._fleet.holders(instance_type)

    def may_use_spot(self, job: Job) -> bool:
        width = job.width_from(self.slot)
        return job.effort is None or survives_a_loss(job, self.market.slot_s, self.slot, width)

    def paid_ahead(self, instance_type: str, slots: int) -> Ints:
        return self._fleet.paid_ahead(instance_type, slots)

    def busy_ahead(self, instance_type: str, slots: int) -> Ints:
        return self._jobs.occupancy.vms(None, instance_type, self.slot + np.arange(slots))

    def budgets(self, slots: int) -> list[Budget]:
        return self._guard.budgets(slots)

    def load_ahead(self, site: str, slots: int) -> Floats:
        return self._jobs.occupancy.load(self.market, site, self.slot + np.arange(slots))

    def power_prices(self, site: str, slots: int) -> Floats:
        board = self._prices.power[self.market.sites[site].power_zone]
        return board.published(self.slot, slots, self.market.slot_s)

    def power_forecast(self, site: str, slots: int) -> Floats:
        spec = self.market.sites[site]
        board = self._prices.power[spec.power_zone]
        return board.forecast(self.slot, slots, self.market.slot_s, spec.fallback_price_per_mwh)
