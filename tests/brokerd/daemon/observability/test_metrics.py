"""The metrics say what the ledger says, and the manual lists them."""

import re
from pathlib import Path

import pytest
from prometheus_client import generate_latest

from brokerd.daemon.observability.metrics import MarketCollector
from brokerd.daemon.observability.status import MarketStatus
from streams.log.memory import MemoryLog
from streams.records import costs_by_kind
from tests.support.builders import SITE, at, config, interruption, job, power, spot
from tests.support.cloud import Cloud, machines, order
from tests.support.daemons import live, records
from tests.support.processes import samples

PAGE = Path(__file__).parents[4] / "docs/reference/metrics.md"
MONEY = ("brokerd_revenue_total", "brokerd_cost", "brokerd_profit")


def scrape(daemon):
    return samples(generate_latest(MarketCollector(lambda: [daemon.worker.status])).decode())


def money(daemon):
    return {key: value for key, value in scrape(daemon).items() if key[0] in MONEY}


async def money_on_the_ledger_topic(daemon):
    total = (await records(daemon.log, daemon.config.topics.ledger))[-1]["total"]
    return {
        ("brokerd_revenue_total", "main"): total["revenue"],
        ("brokerd_profit", "main"): total["profit"],
        **{("brokerd_cost", kind, "main"): cost for kind, cost in costs_by_kind(total).items()},
    }


async def reach_hourly(daemon, *hours):
    for hour in hours:
        await daemon.reach(hour)


def test_the_page_lists_every_metric_with_its_type_labels_and_meaning():
    from_page = re.findall(
        r"^\| `(brokerd_\w+)` \| (\w+) \|(.*?)\| (.*) \|$", PAGE.read_text(), re.M
    )
    listed = {
        name: (kind, {"market", *re.findall(r"\w+", labels)}, meaning)
        for name, kind, labels, meaning in from_page
    }
    served = {
        metric.name + ("_total" if metric.type == "counter" else ""): (
            metric.type,
            set(metric._labelnames),
            metric.documentation,
        )
        for metric in MarketCollector(lambda: [MarketStatus(config())]).collect()
    }
    assert listed == served


async def test_money_equals_the_ledger_topic_before_and_after_a_restart():
    log, market = MemoryLog(), config()
    async with live(log, market) as daemon:
        await daemon.send(job("a", 0.5, count=2), job("b", 0.5, "3h"))
        await reach_hourly(daemon, 1, 2)
        before = money(daemon)
        assert before == await money_on_the_ledger_topic(daemon)
        # Job a earned 2 VM-hours at 2, and three VMs were rented for an hour at 1.
        assert before["brokerd_profit", "main"] == 4 - 3
    async with live(log, market, hours=2) as daemon:
        assert money(daemon) == before
        assert scrape(daemon)["brokerd_events_total", "main"] == 0
        await reach_hourly(daemon, 3, 4)
        assert money(daemon) == await money_on_the_ledger_topic(daemon)
        assert money(daemon)["brokerd_profit", "main"] == 10 - 5


async def test_a_running_job_shows_in_the_fleet_the_waits_the_prices_and_the_feed_ages():
    async with live(MemoryLog(), config(policy="spot-first")) as daemon:
        await daemon.send(spot(0.25, 0.3), job("a", 0.5, "2h", count=3))
        await daemon.reach(1)
        metrics = scrape(daemon)
    expected = {
        ("brokerd_vms", "vm", "main", "spot"): 3,
        ("brokerd_busy_vms", "vm", "main", "spot"): 3,
        ("brokerd_busy_vms", "vm", "main", "on_demand"): 0,
        ("brokerd_spot_price_per_hour", "vm", "main"): 0.3,
        ("brokerd_open_jobs", "main"): 1,
        ("brokerd_job_wait_seconds_total", "main"): 1800,
        ("brokerd_feed_age_seconds", "spot_prices", "main"): 2700,
        ("brokerd_step_duration_seconds_count", "main"): 2,
    }
    assert {key: metrics.get(key) for key in expected} == expected


async def test_machines_show_what_was_paid_for_and_wasted():
    cloud = Cloud(MemoryLog(), machines("simulated", policy="spot-first"))
    async with cloud.serving() as daemon:
        await daemon.send(spot(0, 0.3), order("a", 0.5, "10m", setup="1m"), interruption(7 / 60))
        await cloud.run_until(2)
        assert scrape(daemon)["brokerd_booting_vms", "vm", "main"] == 1
        await cloud.run_until(40)
        metrics = scrape(daemon)
    # It boots and sets up twice, and loses the work from minute 4 to minute 7.
    minutes = {"paid": 19, "booting": 4, "setup": 2, "lost_work": 3, "idle_paid": 0}
    for name, expected in minutes.items():
        assert metrics[f"brokerd_{name}_vm_seconds_total", "vm", "main"] == pytest.approx(
            60 * expected, abs=0.01
        ), name
    assert metrics["brokerd_lost_vms_total", "vm", "main"] == 1
    assert metrics["brokerd_launches_refused_total", "vm", "main"] == 0


async def test_a_machine_that_a_reservation_covers_is_counted_once():
    owned = {"owned_reservations": [{"count": 2, "until": at(9)}]}
    cloud = Cloud(MemoryLog(), machines("simulated", vm=owned))
    async with cloud.serving() as daemon:
        await daemon.send(order("a", 0.5, "10m", count=3))
        await cloud.run_until(4)
        metrics = scrape(daemon)
    for name in ("brokerd_vms", "brokerd_busy_vms"):
        assert [metrics[name, "vm", "main", each] for each in ("reserved", "on_demand")] == [2, 1]


async def test_a_negative_power_price_makes_a_negative_cost_and_a_missing_one_is_flagged():
    async with live(MemoryLog(), config(policy="largest-first", sites={"east": SITE})) as daemon:
        await daemon.send(power(0, 2, -50, time=0.5), job("a", 0.5, "2h", max_wait="30m"))
        await reach_hourly(daemon, 1, 2)
        # One server of 10 kW, for an hour.
        assert scrape(daemon)["brokerd_cost", "electricity", "main"] == pytest.approx(-0.5)
        assert scrape(daemon)["brokerd_power_price_is_fallback", "main", "east"] == 0
        await daemon.reach(3)
        assert scrape(daemon)["brokerd_power_price_is_fallback", "main", "east"] == 1
