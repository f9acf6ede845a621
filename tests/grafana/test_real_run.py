"""Every query, against a Prometheus that scraped real daemons over a real broker.

Four hourly markets and one of machines are replayed at a pace, and move to a second daemon part of
the way through. A third daemon runs three markets of one-second slots on the wall clock, one of
them with an executor.
"""

import asyncio
import math
import re
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from functools import partial
from random import Random
from string import Template
from types import SimpleNamespace

import pytest

from brokerd.cloud.ec2.vms import Ec2, Settings
from brokerd.cloud.executor import Executor
from brokerd.cloud.status import Status
from brokerd.config.model import HttpConfig
from brokerd.daemon.observability.http import serving_checks
from brokerd.daemon.runtime.host import Host
from brokerd.daemon.runtime.tasks import until_first_ends
from deploy.kafka.node import free_port
from streams.events import JobRequest, SpotCapacity, encode
from streams.generator import MarketShape, generate
from streams.records import costs_by_kind
from tests.executor.aws import Aws
from tests.grafana.prometheus import (
    DASHBOARDS,
    GRAFANA,
    QUERIES,
    needs_prometheus,
    promtool,
    query_of,
    scraping,
)
from tests.support.builders import START, at, job, spot
from tests.support.daemons import publish, records, replay_events
from tests.support.processes import VM_TABLE, Deployment, running, wait_for

pytestmark = needs_prometheus

HOURLY = f"""
default_max_wait = "4h"
{VM_TABLE}
billing = {{ minimum = "1h", increment = "1h" }}
reservation = {{ term = "6h", upfront = 3 }}
[sites.east]
servers = 1
server = {{ cpu = 8 }}
server_kw = 1
power_zone = "grid"
"""
LIMIT = "[spending]\nmax_per_hour = 6\nmax_per_day = 200\n"
CONFIGS = {
    "lyapunov": f'policy = "lyapunov"\nshadow = ["spot-first", "on-demand"]\n{HOURLY}{LIMIT}',
    "paper": f'{HOURLY}[policies.lyapunov]\nvariant = "paper"\n',
    "npo": f'policy = "npo"\ncurrency = "EUR"\nexchange_rates = {{ USD = 0.9 }}\n{HOURLY}',
    "posted": f'policy = "posted-price"\n{HOURLY}',
    "machines": f'fleet = "machines"\nslot = "20m"\npolicy = "spot-first"\n{VM_TABLE}',
    # It gets no input, and so keeps the daemon up once the replays have ended.
    "idle": VM_TABLE,
    "live": f'policy = "on-demand"\nslot = "1s"\n{VM_TABLE}'
    f"billing = {{ minimum = 0, increment = 1 }}\n{LIMIT}",
    # Its provider never answers, so its launches time out.
    "unanswered": 'fleet = "machines"\nprovider = "external"\nslot = "1s"\npolicy = "on-demand"\n'
    f"{VM_TABLE}boot = 1\n[machines]\nlaunch_timeout = 1\nlaunch_backoff = 1\n",
    "executed": 'fleet = "machines"\nprovider = "external"\nslot = "1s"\npolicy = "on-demand"\n'
    f"{VM_TABLE}boot = 1\n",
}
REPLAYED = ("lyapunov", "paper", "npo", "posted", "machines")
SHAPE = MarketShape(
    list_prices={"vm": 2},
    on_demand_prices={"vm": 1},
    power_zones=["grid"],
    start=START,
    days=1,
    jobs_per_hour=3,
)
# Of two spot VMs, one is lost under its job.
MISHAPS = [
    spot(0, 0.3),
    job("lost", 0.5, "12h", setup="10m", count=2),
    SpotCapacity(time=at(10), instance_type="vm", zone="z", count=1),
]
SPEED = 3 * 3600
# These have real samples, but the run gives them no cause to leave 0, or only for an instant.
MAY_STAY_AT_ZERO = {
    "Stalled input",
    "Fallbacks",
    "Outages",
    "Consumer lag",
    "Shadow lag",
    "Jobs at risk",
    "Executor's failed calls",
}


def deploy(name, address, directory):
    market, path = f"{name}-{uuid.uuid4().hex[:8]}", directory / f"{name}.toml"
    path.write_text(f'market = "{market}"\n{CONFIGS[name]}')
    return Deployment(path, address, market, directory)


@contextmanager
def executing(market, listen):
    """Run an executor in a thread, on the stand-in for EC2."""
    name, stop = market.config.market, threading.Event()
    aws, status = Aws(time.time, name), Status(name, 5, spends=True)

    async def work(log):
        cloud = Ec2(aws, aws, Settings(name, "workers"))
        executor = Executor(market.config, log, cloud, status, Host(), Random())
        await until_first_ends(executor.keep_vms(), asyncio.to_thread(stop.wait))

    checks = status, status.stalls, status.problems
    with serving_checks(HttpConfig(listen=listen), "", *checks), ThreadPoolExecutor() as pool:
        done = pool.submit(market.on_log, work)
        try:
            yield
        finally:
            stop.set()
            done.result()


@pytest.fixture(scope="module")
def run(kafka_address, tmp_path_factory):
    directory = tmp_path_factory.mktemp("run")
    markets = {name: deploy(name, kafka_address, directory) for name in CONFIGS}
    configs = {name: each.config for name, each in markets.items()}
    names = {name: config.market for name, config in configs.items()}
    listen = {name: f"127.0.0.1:{free_port()}" for name in ("first", "second", "live", "ec2")}

    def daemon(instance, clock, *markets):
        variables = {
            "BROKERD_KAFKA__BOOTSTRAP_SERVERS": kafka_address,
            "BROKERD_HTTP__LISTEN": listen[instance],
        }
        flags = [f"--config={directory / name}.toml" for name in markets]
        flags += ["--clock", clock, "--log-format", "json"]
        return running(flags, variables, directory / f"{instance}.log")

    def wait_until_scraped(query):
        wait_for(lambda: prometheus.now(query))

    async def replay_through_a_move(log):
        # The power prices stop early, so that the site ends on its fallback price.
        events = [e for e in generate(SHAPE, 1) if e.type != "power_price" or e.start.hour < 12]
        await publish(log, configs["lyapunov"], (configs["lyapunov"].topics.jobs, b"oops"))
        traces = dict.fromkeys(REPLAYED, events) | {"machines": MISHAPS}
        replays = (replay_events(log, configs[name], traces[name], SPEED) for name in REPLAYED)
        await asyncio.gather(*replays, asyncio.to_thread(move))

    def move():
        wait_until_scraped(f'brokerd_revenue_total{{market="{names["lyapunov"]}"}} > 0')
        first.terminate()
        daemons.append(stack.enter_context(daemon("second", "events", *REPLAYED, "idle")))

    with ExitStack() as stack:
        start_s, daemons = time.time(), []
        prometheus = stack.enter_context(scraping(list(listen.values()), directory))
        live = stack.enter_context(daemon("live", "wall", "live", "unanswered", "executed"))
        first = stack.enter_context(daemon("first", "events", *REPLAYED, "idle"))
        live.wait_until_ready()
        wait_until_scraped(f"count(brokerd_ready == 1) == {len(CONFIGS)}")
        # Dated in the past, it counts as late.
        past = datetime.fromtimestamp(start_s, UTC)
        long = JobRequest(id="long", time=past, instance_type="vm", duration="1h", count=3)
        markets["live"].send(long)
        misspelt = b'{"dealine":"soon",' + encode(long)[1:]
        markets["unanswered"].send((configs["unanswered"].topics.jobs, misspelt))
        stack.enter_context(executing(markets["executed"], listen["ec2"]))
        markets["executed"].send(long)
        markets["idle"].on_log(replay_through_a_move)
        (second,) = daemons
        wait_for(lambda: second.log.count("all of its jobs have ended") == len(REPLAYED))
        wait_until_scraped(f"min(timestamp(brokerd_ready)) > {time.time()}")
        wait_until_scraped("count(brokerd_shadow_lag_seconds == 0) == 2")
        wait_until_scraped('ALERTS{alertname="BrokerdDeadLetters", alertstate="firing"}')
        yield SimpleNamespace(
            prometheus=prometheus,
            markets=markets,
            names=names,
            daemons=(second, live),
            span=(start_s, time.time()),
        )


def shown(run, market, *panel, window=300):
    """Give a panel's values. On a busy machine a scrape may time out, and the next make up."""
    query = query_of(*panel, market=run.names[market], window=window)
    return wait_for(lambda: run.prometheus.now(query))


def every_query_has_real_data_and_fills_its_legend(run):
    empty, flat = [], []
    for (title, legend), query in QUERIES.items():
        values = []
        for market in run.names.values():
            sent = Template(query).substitute(market=market, window=300)
            for labels, samples in run.prometheus.between(sent, *run.span):
                # Prices and figures that belong to no site or type lack that label.
                optional = {"site"} if "posted" in legend else set()
                optional |= {"instance_type"} if "{{name}}" in legend else set()
                assert set(labels) | optional == set(re.findall(r"{{(\w+)}}", legend)), title
                values += filter(math.isfinite, samples)
        if not values:
            empty.append((title, legend))
        elif not any(values) and title not in MAY_STAY_AT_ZERO | {"State"}:
            flat.append((title, legend))
    assert (empty, flat) == ([], [])


def every_metric_that_a_panel_or_an_alert_names_was_scraped(run):
    text = " ".join([*QUERIES.values(), (GRAFANA / "alerts.yml").read_text()])
    names = set(re.findall(r"brokerd_\w+", text))
    assert {
        name for name in names if not run.prometheus.now(f"last_over_time({name}[1h])")
    } == set()


def the_variables_resolve(run):
    for dashboard in DASHBOARDS.values():
        market, currency, window = dashboard["templating"]["list"]
        assert run.prometheus.options(market) == sorted(run.names.values())
        assert run.prometheus.options(currency, market=run.names["npo"]) == ["EUR"]
        assert run.prometheus.options(currency, market=run.names["live"]) == ["USD"]
        for name in (*run.names.values(), "gone"):
            assert run.prometheus.options(window, market=name) == ["300"]


def a_healthy_market_shows_zeros_rather_than_no_data(run):
    for title in ("State", "Alerts firing", "Jobs at risk", "Jobs held back"):
        assert shown(run, "live", title) == [0], title
    assert shown(run, "live", "Fallbacks") == [0, 0, 0]
    assert shown(run, "live", "Late and unusable events", "dead letters") == [0]
    wait_for(lambda: shown(run, "live", "Wait before the start", "mean", window=2) == [0])


def three_vms_at_one_an_hour_cost_three_an_hour(run):
    def settles_at(value, *panel):
        wait_for(lambda: shown(run, "live", *panel, window=4) == [pytest.approx(value, rel=0.01)])

    settles_at(-3, "Profit per hour")
    settles_at(3 / 6, "Share of each limit used", "hour")


def the_money_shown_after_the_move_is_the_ledgers(run):
    for name in REPLAYED:
        market = run.markets[name]
        total = market.on_log(partial(records, topic=market.config.topics.ledger))[-1]["total"]
        assert shown(run, name, "Profit so far") == [total["profit"]]
        assert shown(run, name, "Running totals", "revenue") == [total["revenue"]]
        costs = shown(run, name, "Cost so far by kind")
        assert sorted(costs) == sorted(costs_by_kind(total).values())


def a_shadows_revenue_less_its_cost_is_its_profit(run):
    def total(*panel):
        return sum(shown(run, "lyapunov", *panel))

    revenue, cost = (
        total("Shadow revenue and cost", f"{{{{policy}}}} {side}") for side in ("revenue", "cost")
    )
    assert revenue - cost == pytest.approx(total("Shadow profit"))


def promtool_finds_no_fault_in_the_metrics(run):
    for daemon in run.daemons:
        promtool("check", "metrics", text=daemon.get("/metrics")[1])


def test_the_dashboards_tell_the_truth_about_a_real_run(run):
    """One test, so that xdist does not repeat the run in each of its workers."""
    every_query_has_real_data_and_fills_its_legend(run)
    every_metric_that_a_panel_or_an_alert_names_was_scraped(run)
    the_variables_resolve(run)
    a_healthy_market_shows_zeros_rather_than_no_data(run)
    three_vms_at_one_an_hour_cost_three_an_hour(run)
    the_money_shown_after_the_move_is_the_ledgers(run)
    a_shadows_revenue_less_its_cost_is_its_profit(run)
    promtool_finds_no_fault_in_the_metrics(run)
