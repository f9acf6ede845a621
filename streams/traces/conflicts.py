"""Find different prices for one series and time, the mark of many a misread table."""

import heapq
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from streams.errors import quoted
from streams.times import format_time
from streams.traces.sorting import SortedRuns
from streams.traces.summary import Glance

# A spot price is compared only with those of the same microsecond.
_TICK_S = 5e-7
_MENDS_WITHIN_A_FILE = {
    "spot": "if a column tells them apart, such as the operating system, map it with "
    "--column product=HEADER, zone=HEADER or instance_type=HEADER",
    "power": "if a column tells them apart, map it with --column zone=HEADER or "
    "hour_ending=HEADER; else check --timezone, and keep the rows of one market",
}
_MEND_ACROSS_FILES = "give only one file for each series and period"


# The fields of `_Price`. Plain tuples are several times quicker to store.
_Stored = tuple[str, tuple[str, ...], float, float, tuple[float, str], str]


class _Price(NamedTuple):
    feed: str
    series: tuple[str, ...]
    start_s: float
    end_s: float
    amount: tuple[float, str]
    file_name: str

    def __str__(self) -> str:
        return f"{self.amount[0]:.12g} {self.amount[1]}".rstrip()


class ConflictFinder:
    """Sorts the prices by series and time, on disk if there are many, and compares neighbours."""

    def __init__(self) -> None:
        self._prices: SortedRuns[_Stored] = SortedRuns()

    def add(self, file_name: str, prices: Iterable[Glance]) -> None:
        """Take in spot and power prices, in any order."""
        self._prices.add(_stored(glance, file_name) for glance in prices)

    def warnings(self) -> Iterator[str]:
        """Word the conflicts of each feed, with their count, the first one and a likely mend."""
        for feed, prices in groupby(heapq.merge(*self._prices.runs()), itemgetter(0)):
            conflicts = _conflicts(prices)
            if first := next(conflicts, None):
                yield _worded(feed, 1 + sum(1 for _ in conflicts), *first)

    def close(self) -> None:
        """Give back the disk space."""
        self._prices.close()


def _stored(glance: Glance, file_name: str) -> _Stored:
    if glance.type == "spot_price":
        series, time_s = (
            (glance.instance_type, glance.zone, glance.product),
            glance.time.timestamp(),
        )
        return "spot", series, time_s, time_s + _TICK_S, (glance.price_per_hour, ""), file_name
    assert glance.start
    assert glance.end
    start_s, end_s = glance.start.timestamp(), glance.end.timestamp()
    amount = glance.price_per_mwh, glance.currency
    return "power", (glance.zone,), start_s, end_s, amount, file_name


def _conflicts(prices: Iterable[_Stored]) -> Iterator[tuple[_Price, _Price]]:
    """Yield each price that overlaps an earlier one of another amount, behind that one."""
    for _, series in groupby(prices, itemgetter(1)):
        # The one that ends last, and the one that ends last among those of another amount.
        longest: list[_Price] = []
        for price in map(_Price._make, series):
            if not longest or longest[0].end_s <= price.start_s:
                longest = [price]
                continue
            longest = [p for p in longest if p.end_s > price.start_s]
            if rival := next((p for p in longest if p.amount != price.amount), None):
                yield rival, price
            last, *rest = sorted([*longest, price], key=lambda p: -p.end_s)
            longest = [last, *(p for p in rest if p.amount != last.amount)][:2]


def _worded(feed: str, count: int, one: _Price, other: _Price) -> str:
    if one.file_name == other.file_name:
        amounts, mend = f"{one} and {other} in {one.file_name}", _MENDS_WITHIN_A_FILE[feed]
    else:
        amounts = f"{one} in {one.file_name} and {other} in {other.file_name}"
        mend = _MEND_ACROSS_FILES
    subject = "price conflicts" if count == 1 else "prices conflict"
    return (
        f"{count:,} {feed} {subject} with another for the same series and time, and a run keeps "
        f"only one: {' '.join(map(quoted, one.series))} at {format_time(other.start_s)} has "
        f"{amounts}; {mend}"
    )
