"""The accounts, in billionths of the currency, so that sums are exact."""

import math
from collections.abc import Callable, Iterable, Mapping
from operator import itemgetter
from typing import Literal

from msgspec import Struct, field

from streams.records import Accounts, JobCounts, Waits
from streams.times import DAY_S, HOUR_S

NANOS = 10**9
PERIOD_S = {"hour": HOUR_S, "day": DAY_S}
_HALF_HOUR_S = HOUR_S // 2

CostKind = Literal["reserved", "on_demand", "spot", "electricity", "penalty"]
_ACCOUNTS = ("revenue", "reserved", "on_demand", "spot", "electricity", "penalty")
Sums = tuple[int, ...]
"""The billionths in each account."""
_sums_in: Callable[[Mapping[str, int]], Sums] = itemgetter(*_ACCOUNTS)


def to_nanos(amount: float) -> int:
    return round(amount * NANOS)


def rent_nanos(price_per_hour: float, vm_seconds: int) -> int:
    """Work out a rent in whole billionths, rounding halves up."""
    return (to_nanos(price_per_hour) * vm_seconds + _HALF_HOUR_S) // HOUR_S


class Ledger(Struct):
    nanos: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_ACCOUNTS, 0))
    jobs: JobCounts = field(
        default_factory=lambda: JobCounts(
            submitted=0, completed=0, rejected=0, dropped=0, cancelled=0, late=0
        )
    )
    waits: Waits = field(default_factory=lambda: Waits(jobs=0, total_s=0.0, longest_s=0.0))
    periods: dict[str, tuple[int, int]] = {}
    """For the hour and the day under way: its number, and the rent booked before it."""
    settled: dict[str, int] = {}
    """The rent so far in the hour and the day of the last slot that ended."""

    def open_periods(self, time_s: int) -> None:
        rent = self._rent()
        for period, length_s in PERIOD_S.items():
            number, rent_before = self.periods.get(period, (None, rent))
            self.settled[period] = rent - rent_before
            if number != time_s // length_s:
                self.periods[period] = time_s // length_s, rent

    def rent_within(self, period: str) -> int:
        return self._rent() - self.periods[period][1] if period in self.periods else 0

    def _rent(self) -> int:
        return self.nanos["reserved"] + self.nanos["on_demand"] + self.nanos["spot"]

    def earn(self, amount: float) -> float:
        """Book revenue, and return it as booked."""
        nanos = round(amount * NANOS)
        self.nanos["revenue"] += nanos
        return nanos / NANOS

    def pay(self, kind: CostKind, nanos: int) -> None:
        self.nanos[kind] += nanos

    def note_starts(self, waited_s: list[float]) -> None:
        self.waits["jobs"] += len(waited_s)
        self.waits["total_s"] += math.fsum(waited_s)
        self.waits["longest_s"] = max([self.waits["longest_s"], *waited_s])

    def sums(self) -> Sums:
        return _sums_in(self.nanos)


def accounts(sums: Iterable[int]) -> Accounts:
    """State sums in the currency."""
    revenue, reserved, on_demand, spot, electricity, penalty = sums
    cost = reserved + on_demand + spot + electricity + penalty
    return {
        "revenue": revenue / NANOS,
        "cost": {
            "reserved": reserved / NANOS,
            "on_demand": on_demand / NANOS,
            "spot": spot / NANOS,
            "electricity": electricity / NANOS,
            "penalty": penalty / NANOS,
            "total": cost / NANOS,
        },
        "profit": (revenue - cost) / NANOS,
    }
