"""The spot prices and capacities in force for one instance type."""

import math
from bisect import bisect_right
from collections.abc import Collection
from functools import cache, cached_property

from msgspec import Struct

from policies import UNLIMITED
from streams.times import DAY_S, HOUR_S

PRICE_LIFETIME_S = 7 * DAY_S
MAX_ZONES = 256
_WINDOWS_S = (HOUR_S // 4, HOUR_S, 4 * HOUR_S, 16 * HOUR_S)


class Tick(Struct, frozen=True, array_like=True):
    time_s: float
    price_per_hour: float


class Capacity(Struct, frozen=True, array_like=True):
    time_s: float
    vms: int


class SpotBoard(Struct, dict=True):
    ticks: dict[str, Tick] = {}
    interrupted_zones: list[str] = []
    product: str | None = None
    capacities: dict[str, Capacity] = {}
    means: list[float] = []
    """Fading means of the lowest price, one for each of `_WINDOWS_S`. Empty unless followed."""

    def narrowed(self, product: str, zones: Collection[str] | None) -> "SpotBoard":
        """Keep the prices that a config with this product and these zones would have taken."""
        kept = self.ticks if self.product in (None, product) else {}
        ticks = {zone: tick for zone, tick in kept.items() if zones is None or zone in zones}
        return SpotBoard(ticks, self.interrupted_zones, product, self.capacities, self.means)

    def capacity_of(self, zone: str) -> int:
        return self.capacities[zone].vms if zone in self.capacities else UNLIMITED

    def note_interruption(self, zone: str) -> None:
        if zone in self.ticks and zone not in self.interrupted_zones:
            self.interrupted_zones.append(zone)

    def expire(self, now_s: float) -> None:
        if now_s - self._oldest_s > PRICE_LIFETIME_S:
            self.ticks = {
                z: t for z, t in self.ticks.items() if now_s - t.time_s <= PRICE_LIFETIME_S
            }
            self.note_new_ticks()

    def note_new_ticks(self) -> None:
        """Forget what was worked out from the prices."""
        vars(self).clear()

    @cached_property
    def prices(self) -> dict[str, float]:
        """Give the price in each zone. It is replaced when one changes, and never altered."""
        return {zone: tick.price_per_hour for zone, tick in self.ticks.items()}

    @cached_property
    def by_price(self) -> list[tuple[float, str]]:
        """List each price with its zone, the lowest first."""
        return sorted(zip(self.prices.values(), self.prices, strict=True))

    @cached_property
    def cheapest(self) -> tuple[float, str] | None:
        return self.by_price[0] if self.ticks else None

    @cached_property
    def _oldest_s(self) -> float:
        return min([tick.time_s for tick in self.ticks.values()], default=math.inf)

    def follow(self, slot_s: int, on_demand: float) -> None:
        """Add a slot to the means. Nobody pays more than on-demand, however high a spike."""
        if (cheapest := self.cheapest) is None:
            self.means = []
            return
        price = min(cheapest[0], on_demand)
        pairs = zip(self.means or [price] * len(_WINDOWS_S), _steps(slot_s), strict=True)
        self.means = [mean + (price - mean) * step for mean, step in pairs]

    def expected_change(self, run_s: float) -> float:
        """Give a run's mean price less the present one, if the time ahead is like the past."""
        windows, cheapest = bisect_right(_WINDOWS_S, run_s), self.cheapest
        return self.means[windows - 1] - cheapest[0] if windows and self.means and cheapest else 0


@cache
def _steps(slot_s: int) -> list[float]:
    """Give the weight of one slot in each window."""
    return [min(1, slot_s / window_s) for window_s in _WINDOWS_S]
