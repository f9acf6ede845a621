"""Compare the policies on machines with what a team would do without brokerd."""

import heapq
import math
from argparse import ArgumentParser
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, cycle
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.portfolio import Market, changed, read, scenario
from brokerd.backtest.runner import run
from brokerd.cli.terminal import print_table
from brokerd.config import Config, load_config
from streams.events import JobRequest, SpotCapacity, SpotPrice, Stamped, stamp
from streams.times import HOUR_S, boundary_at_or_after

_POLICIES = ("on-demand", "spot-first", "lyapunov", "portfolio")
_NASA = "jobs/swf_NASA-iPSC-1993-3.1-cln.swf"


class Zone:
    """One type's spot prices and openings in one zone, known in advance only for the billing."""

    def __init__(self, events: list[Stamped], on_demand: float) -> None:
        self._times: list[float] = [-math.inf]
        self._prices, self._closed = [math.inf], [True]
        is_full = False
        for each in events:
            price = self._prices[-1]
            if isinstance(each.event, SpotPrice):
                price = each.event.price_per_hour
            elif isinstance(each.event, SpotCapacity):
                is_full = not each.event.count
            self._times.append(each.time_s)
            self._prices.append(price)
            self._closed.append(is_full or price > on_demand)

    def price_at(self, time_s: float) -> float:
        index = bisect_right(self._times, time_s) - 1
        return math.inf if self._closed[index] else self._prices[index]

    def hold(self, start_s: float, end_s: float) -> tuple[float, float]:
        """Give the time until which a VM lasts, and what it costs."""
        cost, index = 0.0, bisect_right(self._times, start_s) - 1
        while start_s < end_s and not self._closed[index]:
            until_s = min([end_s, *self._times[index + 1 : index + 2]])
            cost += self._prices[index] * (until_s - start_s) / HOUR_S
            start_s, index = until_s, index + 1
        return start_s, cost


def fresh_vms(config: Config, events: list[Stamped], *, use_spot: bool) -> float:
    """Cost new VMs for each job as it comes: spot up to its limit, and on-demand after a loss.

    It uses none of the engine. Capacity is taken to be all or nothing, as it is in these traces.
    """
    kinds, slot_s = config.as_market.instance_types, config.slot_s
    series: defaultdict[tuple[str, str], list[Stamped]] = defaultdict(list)
    for each in events:
        if isinstance(each.event, SpotPrice | SpotCapacity) and use_spot:
            series[each.event.instance_type, each.event.zone].append(each)
    zones: defaultdict[str, list[Zone]] = defaultdict(list)
    for (name, _), ticks in series.items():
        zones[name].append(Zone(ticks, kinds[name].on_demand_per_hour or 0))

    def boundary(time_s: float) -> int:
        return boundary_at_or_after(time_s, slot_s) * slot_s

    total, held, ends = 0.0, Counter[str](), list[tuple[float, str, int]]()
    for job in (each.event for each in events if isinstance(each.event, JobRequest)):
        kind, start_s = kinds[job.instance_type or ""], boundary(job.time.timestamp())
        while ends and ends[0][0] <= start_s:
            _, name, vms = heapq.heappop(ends)
            held[name] -= vms
        per_s = (kind.on_demand_per_hour or 0) / HOUR_S
        lead_s = kind.boot_slots * slot_s + job.setup
        work_s = job.duration if job.actual_duration is None else job.actual_duration
        end_s = boundary(start_s + lead_s + max(work_s, 1e-3))
        zone = min(zones[kind.name], key=lambda zone: zone.price_at(start_s), default=None)
        spot = min(job.count, kind.max_spot - held[kind.name])
        if zone is None or not spot or zone.price_at(start_s) == math.inf:
            total += job.count * per_s * (end_s - start_s)
            continue
        until_s, cost = zone.hold(start_s, end_s)
        total += spot * cost + (job.count - spot) * per_s * (boundary(until_s) - start_s)
        held[kind.name] += spot
        heapq.heappush(ends, (until_s, kind.name, spot))
        if (done_s := max(0, until_s - start_s - lead_s)) < work_s and until_s < end_s:
            kept_s = done_s - done_s % (job.checkpoint_every or 1e-9) if job.interruptible else 0
            total += job.count * per_s * boundary(lead_s + work_s - kept_s)
    return total


class Result(NamedTuple):
    cost: float
    wait_h: float
    missed: int
    """The jobs that were late, or not completed."""


def result(config: Config, events: list[Stamped], policy: str) -> Result:
    for outcome in run(config.with_policy(policy), events, in_full=False):
        if outcome.failure is not None:
            raise outcome.failure
    jobs, waits = outcome.ledger["jobs"], outcome.ledger["waits"]
    missed = jobs["late"] + jobs["submitted"] - jobs["completed"]
    wait_h = waits["total_s"] / waits["jobs"] / HOUR_S
    return Result(outcome.ledger["total"]["cost"]["total"], wait_h, missed)


def other_weeks(scenarios: Path, traces: Path, first_day: str, days: int) -> Market:
    """Put other days of a log into the market of `short-jobs`."""
    folder = scenarios / "short-jobs"
    config = load_config(folder / "brokerd.toml", {})
    flags = f"--from {first_day} --days {days} --align --max-wait 4h --instance-type m4.4xlarge"
    events = read(config, [traces / _NASA, folder / "spot.jsonl.gz"], flags)
    types = cycle(config.instance_types)
    return config, changed(events, lambda _: {"instance_type": next(types)})


def lossy(scenarios: Path, traces: Path, first_day: str, terms: dict[str, Any]) -> Market:
    """Put the NASA log's jobs of ten minutes or more on the zones that lose their spot most."""
    config, market = scenario(scenarios / "spot-zones", "spot")
    ticks = [each for each in market if getattr(each.event, "zone", "").startswith("us-east-1")]
    flags = f"--from {first_day} --days 18 --max-wait 4h --instance-type p3.2xlarge"
    logged, numbers = read(config, [traces / _NASA], flags), count()
    shift = ticks[0].event.time - logged[0].event.time
    jobs = [
        stamp(job.model_copy(update={"id": str(next(numbers)), "time": job.time + shift, **terms}))
        for job in (each.event for each in logged)
        if isinstance(job, JobRequest) and job.duration >= 600
    ]
    return config, sorted(ticks + jobs)


def markets(scenarios: Path, traces: Path) -> dict[str, Callable[[], Market]]:
    weeks = partial(other_weeks, scenarios, traces)
    checkpoints = {"interruptible": True, "checkpoint_every": 1800.0, "setup": 120.0}
    return {
        **{
            name: partial(scenario, scenarios / name, "jobs", "spot")
            for name in ("short-jobs", "estimates", "spot-deadline", "spot-zones")
        },
        "NASA November": partial(weeks, "1993-11-01", 14),
        "NASA December": partial(weeks, "1993-12-01", 14),
        "Lossy spot": partial(lossy, scenarios, traces, "1993-11-01", {}),
        "Lossy spot, checkpoints": partial(lossy, scenarios, traces, "1993-11-01", checkpoints),
    }


def row(name: str, config: Config, events: list[Stamped], policies: list[str]) -> Iterator[str]:
    yield name
    yield f"{sum(isinstance(each.event, JobRequest) for each in events):,}"
    yield from (f"{fresh_vms(config, events, use_spot=spot):,.2f}" for spot in (False, True))
    results = [result(config, events, policy) for policy in policies]
    yield from (f"{each.cost:,.2f}" for each in results)
    yield f"{results[-1].wait_h:.1f} h"
    yield str(sum(each.missed for each in results))


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", type=Path, help="the folder of sample scenarios")
    parser.add_argument("traces", type=Path, help="the folder of public traces")
    parser.add_argument("--only", default="", help="only markets whose name contains this")
    parser.add_argument("--policy", action="append", help="only this policy; may be repeated")
    arguments = parser.parse_args()
    policies = arguments.policy or list(_POLICIES)
    columns = [
        "Market",
        "Jobs",
        "Fresh on-demand",
        "Fresh spot",
        *policies,
        "Last's wait",
        "Missed",
    ]
    chosen = markets(arguments.scenarios, arguments.traces).items()
    print_table(
        columns,
        [list(row(name, *make(), policies)) for name, make in chosen if arguments.only in name],
    )


if __name__ == "__main__":
    main()
