"""Step through a trace as the engine does, and note its jobs and prices."""

import math
from array import array
from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np

from brokerd.backtest.hindsight.endings import Endings
from brokerd.backtest.hindsight.requests import Requests
from brokerd.backtest.hindsight.spot import Risks, SpotSeries
from brokerd.backtest.runner import steps
from brokerd.config import Config
from brokerd.engine import Step
from brokerd.engine.inputs.postponed import Postponed
from brokerd.engine.money.ledger import NANOS
from brokerd.engine.prices.book import PriceBook
from brokerd.engine.prices.power import LOOK_BACK_S, Interval
from brokerd.engine.stored import Stored
from policies import Market
from policies.hindsight import Demand, Prices
from streams.events import (
    Control,
    JobEnd,
    JobRequest,
    PowerPrice,
    SpotEvent,
    SpotInterruption,
    SpotPrice,
    Stamped,
)


class Reading:
    """A whole trace, read with the engine's own books for the prices."""

    def __init__(self, config: Config, events: Iterable[Stamped]) -> None:
        self._config, self._market = config, config.as_market
        self._requests, self._postponed = Requests(config), Postponed(config, Stored({}))
        self._book = PriceBook(config, Stored({}))
        kinds, on_machines = self._market.instance_types, config.fleet == "machines"
        self._spot = {name: array("d") for name in kinds if not on_machines}
        self._series = {n: SpotSeries(k, config.slot_s) for n, k in kinds.items() if on_machines}
        self._power = {name: array("d") for name in self._market.sites}
        self._first_slot, self._steps, self._buying_pauses = 0, 0, False
        schedule = steps(config.slot_s, events)
        for step, batch in schedule:
            self._step(step, batch)
            if step.input_ended:
                break
        self.fixed_cost = self._owned_fees(self._steps - 1)
        """What every run pays, since none ends before its input."""
        self.jobs = list(self._demands())
        slots = max((job.end_by for job in self.jobs), default=0)
        while 0 < self._steps <= slots:
            self._step(*next(schedule))
        self.prices = self._prices(slots)

    def _step(self, step: Step, batch: list[Stamped]) -> None:
        slot_s, book = self._config.slot_s, self._book
        slot = int(step.time_s) // slot_s
        self._first_slot = slot - self._steps
        for stamped in self._postponed.sort_out(step, batch, []):
            if isinstance(event := stamped.event, JobRequest):
                self._requests.submit(event, stamped.time_s, slot, self._first_slot)
            elif isinstance(event, JobEnd):
                self._requests.end(event, self._steps)
            elif isinstance(event, SpotEvent):
                self._take_spot(event, stamped.time_s)
            elif isinstance(event, PowerPrice):
                _take_power(self._market, book, event, self._power, slot)
            elif isinstance(event, Control):
                self._buying_pauses |= event.buying == "pause"
        for name, site in self._market.sites.items():
            ended_s = (slot - 1) * slot_s, slot * slot_s
            price, _ = book.power[site.power_zone].billed(*ended_s, site.fallback_price_per_mwh)
            self._power[name].append(price)
        book.expire_spot(step.time_s)
        for name, cheapest in self._spot.items():
            offer = book.spot[name].cheapest
            cheapest.append(offer[0] if offer else math.inf)
        for series in self._series.values():
            series.turn(step.time_s)
        self._steps += 1

    def _take_spot(self, event: SpotEvent, time_s: float) -> None:
        if series := self._series.get(event.instance_type):
            if isinstance(event, SpotInterruption) or self._book.concerns_us(event):
                series.take(event, time_s)
        elif isinstance(event, SpotPrice):
            self._book.take_spot(event, time_s)

    def _demands(self) -> Iterator[Demand]:
        risks_of = cache(lambda types: Risks.of([self._series[name] for name in types]))
        for request in self._requests.all:
            if self._series:
                risks = risks_of(request.terms.types)
                ends = Endings(self._config, request, risks, buying_pauses=self._buying_pauses)
                if demand := ends.demand():
                    yield demand
                continue
            for slot, event in request.notices:
                if event.type != "job_fail":
                    request.terms.end_at(slot, paid_in_full=event.type == "job_finish")
            yield request.terms

    def _prices(self, slots: int) -> Prices:
        spot = self._spot | {name: series.per_hour for name, series in self._series.items()}
        owned = {name: np.zeros(slots, dtype=np.int64) for name in self._market.instance_types}
        for name, count, _, lasting in self._owned():
            owned[name][:lasting] += count
        return Prices(
            slots,
            {name: np.asarray(series)[:slots] for name, series in spot.items()},
            # A slot's power is priced when it has ended, one step after it began.
            {name: np.asarray(series)[1 : slots + 1] for name, series in self._power.items()},
            {name: np.asarray(series.vms)[:slots] for name, series in self._series.items()},
            owned,
        )

    def _owned_fees(self, slots: int) -> float:
        """Add up the fees, less the billionth to which the books may round each."""
        return math.fsum(
            max(0, count * per_hour * self._market.slot_hours - 1 / NANOS)
            * max(0, min(slots, lasting))
            for _, count, per_hour, lasting in self._owned()
        )

    def _owned(self) -> Iterator[tuple[str, int, float, int]]:
        """Yield each owned reservation's type, count and fee, and the slots that it lasts."""
        for name, kind in self._config.instance_types.items():
            for each in kind.owned_reservations:
                until = int(each.until.timestamp() // self._config.slot_s)
                yield name, each.count, each.per_hour, max(0, until - self._first_slot)


def _take_power(
    market: Market,
    prices: PriceBook,
    event: PowerPrice,
    power: dict[str, "array[float]"],
    slot: int,
) -> None:
    """Take a price, and lower the slots that were billed at the fallback for want of it."""
    slot_s, board = market.slot_s, prices.power.get(event.zone)
    from_s = max(event.start.timestamp(), (slot - 1) * slot_s - LOOK_BACK_S - slot_s)
    until_s = min(event.end.timestamp(), (slot - 1) * slot_s)
    gaps = list(board.gaps(from_s, until_s)) if board and from_s < until_s else []
    late = prices.take_power(event, slot - 1)
    for name, site in market.sites.items():
        if site.power_zone != event.zone or not isinstance(late, Interval):
            continue
        saving, series = max(0, site.fallback_price_per_mwh - late.price_per_mwh), power[name]
        for start_s, end_s in gaps:
            for past in range(int(start_s // slot_s), math.ceil(end_s / slot_s)):
                covered_s = min(end_s, (past + 1) * slot_s) - max(start_s, past * slot_s)
                if (index := len(series) - (slot - 1 - past)) >= 0:
                    series[index] -= saving * covered_s / slot_s
