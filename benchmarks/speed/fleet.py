"""A step with 100,000 machines of which few change, beside one with 10,000.

Long jobs of ten VMs each hold the machines, a tenth of them spot. In every slot five short jobs
come and a spot price changes. A time is the median CPU time of the engine, the policy and the
encoding of the changed state; the two fleets take their steps in turn.
"""

import time
from datetime import UTC, datetime, timedelta
from statistics import median

import msgspec

from benchmarks.speed import Row, verdict
from brokerd.config import parse_config
from brokerd.engine import Engine, Step
from streams.events import JobRequest, SpotPrice, stamp

SIZES = 10_000, 100_000
WIDTH = 10
SETTLING_SLOTS, STEPS = 30, 200
_START = datetime(2025, 1, 6, tzinfo=UTC)
_BY_THE_HOUR = {"billing": {"minimum": "1h", "increment": "1h"}}
_LIMITED = {"spending": {"max_per_day": 10**7}}
MARKETS = {
    "on-demand": ("on-demand", {}, {}),
    "spot-first": ("spot-first", {}, {}),
    "lyapunov": ("lyapunov", {}, {}),
    "portfolio": ("portfolio", {}, {}),
    "uniform-progress": ("uniform-progress", {}, {}),
    "portfolio, with a spending limit": ("portfolio", {}, _LIMITED),
    "the same, billed by the hour": ("portfolio", _BY_THE_HOUR, _LIMITED),
}


def measure():
    for name, market in MARKETS.items():
        both = zip(*(_step_times_ms(vms, *market) for vms in SIZES), strict=True)
        small_ms, large_ms = map(median, zip(*both, strict=True))
        measured = f"{small_ms:.2f} ms and {large_ms:.2f} ms, {large_ms / small_ms:.1f} times"
        yield Row(name, measured, "at most 2", verdict(large_ms <= 2 * small_ms))


def _step_times_ms(vms, policy, billing, limits):
    kind = {"resources": {"cpu": 2}, "list_price_per_hour": 0.12, "on_demand_per_hour": 0.096}
    kind |= {"boot": "2m", "max_spot": vms // 10} | billing
    market = {"fleet": "machines", "slot": "1m", "policy": policy, "instance_types": {"vm": kind}}
    engine = Engine(parse_config(market | limits))
    for slot in range(SETTLING_SLOTS + STEPS):
        now = _START + timedelta(minutes=slot)
        price = 0.03 + slot % 7 / 1000
        events = [SpotPrice(time=now, instance_type="vm", zone="a", price_per_hour=price)]
        events += [_job(f"short-{slot}-{n}", now, 1, "5m") for n in range(5)]
        events += [_job(f"long-{n}", now, WIDTH, "1d") for n in range(0 if slot else vms // WIDTH)]
        batch = sorted(map(stamp, events))
        began_s = time.process_time()
        outcome = engine.step(Step(now.timestamp()), batch)
        msgspec.json.encode(engine.changes())
        took_s = time.process_time() - began_s
        if outcome.failure:
            raise outcome.failure
        if slot >= SETTLING_SLOTS:
            assert outcome.ledger["fleet"]["vm"]["busy"] >= vms
            yield 1000 * took_s


def _job(name, now, count, duration):
    return JobRequest(
        time=now, id=name, instance_type="vm", count=count, duration=duration, max_wait="10m"
    )
