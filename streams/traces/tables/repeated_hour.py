"""Tell from the order of a table's rows which pass of autumn's repeated hour each is in."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from itertools import pairwise
from typing import Literal, NamedTuple

_NEAR = timedelta(hours=2)


def clock_change(local: datetime) -> Literal["repeated", "skipped"] | None:
    """Say whether the clocks of a time's zone show it twice, or never."""
    first, second = local.replace(fold=0).utcoffset(), local.replace(fold=1).utcoffset()
    if first is None or second is None or first == second:
        return None
    return "repeated" if first > second else "skipped"


class Pass(NamedTuple):
    """The `fold` of a local time, and how well the rows' order bears it out."""

    fold: int = 0
    evidence: Literal["shown", "none", "disordered"] = "shown"


@dataclass
class _Run:
    """Successive rows of a series in the repeated hour, and the times of the rows around them."""

    are_distinct: bool
    before: datetime | None
    after: datetime | None = None
    lines: list[int] = field(default_factory=list)
    times: list[datetime] = field(default_factory=list)

    def is_near(self, neighbour: datetime | None) -> bool:
        return neighbour is not None and abs(neighbour - self.times[0]) <= _NEAR

    def rises(self, *, is_alone: bool) -> bool | None:
        """Say whether the oldest row comes first, or None if the rows are in no order of time."""
        time = self.times[0]
        signs = [(self.before, self.before < time)] if self.before else []
        signs += [(self.after, self.after > time)] if self.after else []
        if near := [rises for neighbour, rises in signs if self.is_near(neighbour)]:
            return near[0]
        if not signs:
            steps = [later > sooner for sooner, later in pairwise(self.times) if later != sooner]
            return 2 * sum(steps) >= len(steps)
        is_sparse = len(signs) == 2 or signs[0][0].date() != time.date() or not self.are_distinct
        return signs[0][1] if is_alone and is_sparse and signs[0][1] == signs[-1][1] else None

    def passes(self, *, is_alone: bool) -> list[Pass]:
        rises = self.rises(is_alone=is_alone)
        step = 1 if rises else -1
        # A series that begins within the hour and runs on from it has the second pass in full.
        sooner, later = (self.before, self.after)[::step]
        begins_here = self.are_distinct and sooner is None and self.is_near(later)
        folds = None if rises is None else self._folds(self.times[::step], begins_here)
        if folds is None:
            return [Pass(0, "disordered")] * len(self.times)
        if any(folds):
            return [Pass(fold) for fold in folds[::step]]
        return [Pass(int(begins_here), "none")] * len(self.times)

    def _folds(self, times: list[datetime], begins_here: bool) -> list[int] | None:
        """Give the folds of times that come oldest first, or None if they step back twice."""
        steps = list(enumerate(pairwise(times), 1))
        turns = [index for index, (sooner, later) in steps if later < sooner]
        if not turns and self.are_distinct:
            turns = [index for index, (sooner, later) in steps if later == sooner]
            if len(turns) > 1:
                # Sorted by what the clock shows, so that each time's two passes lie together.
                counts = Counter(times)
                return [
                    int(2 * (index - times.index(time)) + begins_here >= counts[time])
                    for index, time in enumerate(times)
                ]
        if len(turns) > 1:
            return None
        return [int(bool(turns) and index >= turns[0]) for index in range(len(times))]


class RowOrder:
    """Answers for one row by the rows before and after it.

    At the first time that is repeated, `rehearse` has the whole table read once more, and the
    questions which that reading asks here show the order. Other tables are read only once.
    """

    def __init__(self, rehearse: Callable[[], None]) -> None:
        self._rehearse = rehearse
        self.is_rehearsing = False
        self._latest: dict[Hashable, tuple[int, datetime, _Run | None]] = {}
        self._runs: defaultdict[tuple[Hashable, date], list[_Run]] = defaultdict(list)
        self._passes: dict[tuple[Hashable, int], Pass] | None = None

    def pass_of(self, line: int, local: datetime, series: Hashable, *, are_distinct: bool) -> Pass:
        """Place a row's time. `are_distinct` says that a series has each moment only once."""
        is_repeated = clock_change(local) == "repeated"
        if self.is_rehearsing:
            self._note(line, local.replace(tzinfo=None), series, is_repeated, are_distinct)
        if self.is_rehearsing or not is_repeated:
            return Pass()
        if self._passes is None:
            self.is_rehearsing = True
            self._rehearse()
            self.is_rehearsing = False
            self._passes = dict(self._settled())
        return self._passes.get((series, line), Pass(0, "none"))

    def _note(
        self, line: int, time: datetime, series: Hashable, is_repeated: bool, are_distinct: bool
    ) -> None:
        latest_line, latest, run = self._latest.get(series, (0, None, None))
        if line <= latest_line:
            return
        if run and not (is_repeated and run.is_near(time)):
            run.after, run = time, None
        if is_repeated:
            if run is None:
                run = _Run(are_distinct, latest)
                self._runs[series, time.date()].append(run)
            run.lines.append(line)
            run.times.append(time)
        self._latest[series] = line, time, run

    def _settled(self) -> Iterator[tuple[tuple[Hashable, int], Pass]]:
        for (series, _), runs in self._runs.items():
            for run in runs:
                passes = run.passes(is_alone=len(runs) == 1)
                yield from zip(((series, line) for line in run.lines), passes, strict=True)
