"""Takes price events in, and keeps those that concern this market."""

from typing import TypeVar

from brokerd.config import Config
from brokerd.engine.prices.power import MAX_INTERVALS, Interval, PowerBoard
from brokerd.engine.prices.spot import MAX_ZONES, Capacity, SpotBoard, Tick
from brokerd.engine.stored import Entries, Stored
from streams.events import PowerPrice, SpotCapacity, SpotPrice

_Entry = TypeVar("_Entry", Tick, Capacity)


class PriceBook:
    """Each `take` method returns the cause if its event cannot be used."""

    def __init__(self, config: Config, stored: Stored) -> None:
        self._config = config
        boards = stored.one("spot", dict[str, SpotBoard]) or {}
        self.spot = {
            name: boards.get(name, SpotBoard()).narrowed(kind.spot_product, kind.spot_zones)
            for name, kind in sorted(config.instance_types.items())
        }
        """By instance type."""
        intervals = stored.all("power", list[Interval])
        zones = sorted({site.power_zone for site in config.sites.values()})
        self.power = {zone: PowerBoard(intervals.get(zone, [])) for zone in zones}
        """By power zone."""

    def concerns_us(self, event: SpotPrice | SpotCapacity) -> bool:
        """Tell our own series from the others on a shared feed."""
        kind = self._config.instance_types.get(event.instance_type)
        if kind is None or kind.on_demand_per_hour is None:
            return False
        if kind.spot_zones is not None and event.zone not in kind.spot_zones:
            return False
        if isinstance(event, SpotCapacity):
            return True
        return event.product.removesuffix(" (Amazon VPC)") == kind.spot_product

    def is_in_force(self, event: SpotPrice | SpotCapacity, time_s: float) -> bool:
        """Tell whether an event that was taken is now the latest of its series."""
        if not self.concerns_us(event):
            return False
        board = self.spot[event.instance_type]
        series = board.ticks if isinstance(event, SpotPrice) else board.capacities
        return event.zone in series and series[event.zone].time_s == time_s

    def take_spot(self, event: SpotPrice | SpotCapacity, time_s: float) -> str | None:
        if not self.concerns_us(event):
            return None
        board = self.spot[event.instance_type]
        if isinstance(event, SpotPrice):
            board.note_new_ticks()
            return _record(board.ticks, event.zone, Tick(time_s, event.price_per_hour))
        return _record(board.capacities, event.zone, Capacity(time_s, event.count))

    def take_power(self, price: PowerPrice, slot: int) -> Interval | str | None:
        """Give the price as it was taken, in the market's currency."""
        config, board = self._config, self.power.get(price.zone)
        if board is None:
            return None
        own = price.currency == config.currency
        rate = 1.0 if own else config.exchange_rates.get(price.currency)
        if rate is None:
            return f"no rate for {price.currency}; add one under [exchange_rates]"
        start_s, end_s = price.start.timestamp(), price.end.timestamp()
        if max(end_s - price.time.timestamp(), end_s - start_s) > config.limits.horizon:
            return "the interval reaches further than `limits.horizon`"
        interval = Interval(start_s, end_s, price.price_per_mwh * rate)
        if not board.publish(interval, slot * config.slot_s):
            return f"the zone already has {MAX_INTERVALS} prices for the last day and later"
        return interval

    def expire_spot(self, now_s: float) -> None:
        for board in self.spot.values():
            board.expire(now_s)

    def forget_interruptions(self) -> None:
        for board in self.spot.values():
            board.interrupted_zones.clear()

    def entries(self, *, changed_only: bool) -> Entries:
        power = {z: board for z, board in self.power.items() if board.changed or not changed_only}
        return {"spot": self.spot, **{f"power/{z}": board.intervals for z, board in power.items()}}

    def forget_changes(self) -> None:
        for board in self.power.values():
            board.changed = False


def _record(series: dict[str, _Entry], zone: str, entry: _Entry) -> str | None:
    """Take an entry unless its zone has a newer one."""
    known = series.get(zone)
    if known is None and len(series) >= MAX_ZONES:
        return f"more than {MAX_ZONES} zones; name those to use in `spot_zones`"
    if known is None or known.time_s <= entry.time_s:
        series[zone] = entry
    return None
