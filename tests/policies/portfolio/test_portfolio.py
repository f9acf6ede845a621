"""The combined policy, through the engine. A VM sells at 2 an hour and rents at 1."""

from collections import Counter
from itertools import product
from random import Random

import msgspec
import pytest

from benchmarks.portfolio import scenario
from brokerd.backtest import runner
from brokerd.engine import Engine
from policies.portfolio import supply
from streams.events import SpotInterruption, SpotPrice
from tests.support.builders import (
    SITE,
    at,
    batches,
    config,
    control,
    interruption,
    job,
    power,
    run,
    spot,
)
from tests.support.invariants import audit
from tests.support.markets import random_market
from tests.support.shared import shared_path

DAY_TERM = {"term": "24h", "upfront": 14}
YEAR_TERM = {"term": "365d", "upfront": 0.6 * 365 * 24}
ONE_VM_SITE = {"own": SITE | {"servers": 1, "server": {"cpu": 4}, "server_kw": 1}}


def market(vm=None, **keys):
    return config(vm, policy="portfolio", **keys)


def play(market, events):
    history = run(market, events)
    assert history.failures == []
    return history


def reservations(history):
    rows = history.rows("purchase", "option", "count", "reason")
    return [(hour, count, why) for hour, option, count, why in rows if option == "reserved"]


def test_jobs_fill_the_site_then_spot_then_on_demand():
    jobs = [job(name, max_wait=0) for name in "abc"]
    history = play(
        market({"max_spot": 1}, sites=ONE_VM_SITE), [*jobs, spot(0, 0.3), power(0, 9, 50)]
    )
    assert history.cost == pytest.approx(
        {"electricity": 0.05, "spot": 0.3, "on_demand": 1, "reserved": 0, "penalty": 0}
        | {"total": 1.35}
    )
    assert sorted(why for _, why in history.rows("run", "reason")) == ["own_site", *["rented"] * 2]


def test_patient_gangs_take_turns_on_the_spot_vms():
    jobs = [job(name, count=4, max_wait="5h") for name in "abc"]
    history = play(market({"max_spot": 4}), [*jobs, spot(0, 0.25)])
    assert history.rows("run") == [(0,), (1,), (2,)]
    assert history.cost["total"] == pytest.approx(3)


def test_a_job_starts_at_once_where_waiting_saves_nothing():
    history = play(market(), [job(str(hour), hour, max_wait="9h") for hour in range(6)])
    assert history.rows("run") == [(hour,) for hour in range(6)]


def test_a_job_is_rented_while_power_costs_more_than_the_rent():
    history = play(market(sites=ONE_VM_SITE), [job(max_wait=0), power(0, 2, 1500)])
    assert history.rows("run", "site") == [(0, None)]


def test_a_bid_that_equals_the_rent_is_admitted_and_a_lower_one_refused_in_its_last_slot():
    jobs = [job("even", count=3, duration="7h", bid=21), job("poor", bid=0.9, max_wait="2h")]
    history = play(market(), jobs)
    assert history.rows("admit reject", "job_id", "reason") == [
        (0, "even", "profitable"),
        (2, "poor", "unprofitable"),
    ]


def test_a_short_job_must_pay_for_the_billing_cycle_that_nobody_shares():
    hourly = market({"billing": {"minimum": "1h", "increment": "1h"}}, slot="5m")
    assert play(hourly, [job(duration="5m", bid=0.5, max_wait=0)]).jobs["rejected"] == 1


def test_a_known_queue_that_fills_the_term_is_reserved_for_at_once():
    history = play(market({"reservation": DAY_TERM}), [job(count=3, duration="24h", max_wait=0)])
    assert reservations(history) == [(0, 3, "forecast_fills_term")]


def test_steady_arrivals_are_reserved_for_before_break_even_and_a_burst_is_not():
    steady = [job(str(hour), hour, count=2, max_wait=0) for hour in range(48)]
    assert 0 < reservations(play(market({"reservation": DAY_TERM}), steady))[0][0] < 14
    burst = [spot(0, 9), job(time=30, count=50, duration="2h", max_wait=0)]
    assert reservations(play(market({"reservation": DAY_TERM}), burst)) == []


def test_a_year_is_reserved_for_steady_demand_and_never_for_a_passing_burst():
    yearly = market({"reservation": YEAR_TERM}, slot="1d")
    steady = [job(f"s{day}", 24 * day, "1d", count=3, max_wait=0) for day in range(300)]
    burst = [job(f"b{day}", 24 * day, "1d", count=40, max_wait=0) for day in range(100, 130)]
    assert reservations(play(yearly, burst)) == []
    # The fee is 219 days of rent, which the day that begins completes.
    assert reservations(play(yearly, steady + burst)) == [(24 * 218, 3, "break_even")]


def test_site_room_is_kept_for_the_rich_jobs_that_keep_coming():
    sites_only = market({"on_demand_per_hour": None}, sites=ONE_VM_SITE)
    rich = [job(f"r{hour}", hour, bid=10, max_wait=0) for hour in range(60) if hour != 40]
    events = [*rich, job("poor", 40, "10h", bid=5, max_wait=0), power(0, 99, 50)]
    assert play(sites_only, events).rows("reject", "job_id") == [(40, "poor")]
    assert play(sites_only.with_policy("npo"), events).jobs["rejected"] == 9


def test_spot_vms_are_kept_full_where_on_demand_is_limited():
    jobs = [job(str(number), max_wait="3h") for number in range(20)]
    history = play(market({"max_on_demand": 1, "max_spot": 4}), [*jobs, spot(0, 0.3)])
    assert history.jobs["completed"] == 20


@pytest.mark.parametrize(
    ("losses", "terms", "answer"),
    [
        (12, {"penalty": 0}, "admit"),
        (12, {"penalty": 2}, "reject"),
        (12, {"penalty": 2, "interruptible": True}, "admit"),
        (0, {"penalty": 100}, "admit"),
    ],
)
def test_a_job_that_only_spot_can_run_must_cover_the_risk_of_its_drop(losses, terms, answer):
    # Losing every other slot, spot costs about 0.6, and a drop half of the bid and the penalty.
    events = [spot(0, 0.2), *(interruption(2 * n + 0.5) for n in range(losses))]
    events.append(job(time=24, bid=2, max_wait=0, **terms))
    history = play(market({"max_on_demand": 0, "max_spot": 4}), events)
    assert history.rows("admit reject", "type") == [(24, answer)]


def test_a_job_waits_for_a_spike_in_the_spot_price_to_pass():
    events = [spot(0, 0.2), spot(48, 0.9), spot(50, 0.2), job(time=48, max_wait="12h")]
    assert play(market(), events).cost["total"] == pytest.approx(0.2)


def test_no_job_is_promised_on_a_reservation_that_it_would_outlast():
    limited = market({"reservation": DAY_TERM, "max_on_demand": 2, "max_reserved": 2})
    first = job("first", count=2, duration="22h", max_wait=0)
    history = play(limited, [first, job("wide", 20, "6h", count=4, max_wait="3h")])
    assert reservations(history)
    assert history.rows("reject drop", "type", "reason") == [(23, "reject", "no_room")]


@pytest.mark.parametrize("seed", range(12))
def test_under_limits_no_promise_breaks_while_spot_lasts(seed):
    limited, events = random_market(seed, policy="portfolio", limits=True, jobs_per_hour=4)
    calm = [
        each.model_copy(update={"price_per_hour": 0.02}) if type(each) is SpotPrice else each
        for each in events
        if type(each) is not SpotInterruption
    ]
    history = play(limited, calm)
    audit(limited, calm, history.records)
    assert history.jobs["completed"]
    assert history.jobs["dropped"] == history.jobs["late"] == 0


@pytest.mark.parametrize("other", ["lyapunov", "npo", "posted-price", "largest-first"])
def test_it_takes_over_another_policys_jobs_and_its_own_under_other_parameters(other):
    mixed, events = random_market(3, policy=other, sites=True, limits=False, jobs_per_hour=5)
    small = {"horizon_slots": 2, "max_planned_jobs": 3}
    events += [control(8, policy="portfolio"), control(15, policy="portfolio", parameters=small)]
    history = play(mixed, events)
    audit(mixed, events, history.records)
    assert history.refusals == []
    assert history.jobs["dropped"] == 0


@pytest.mark.parametrize(("slot", "hours"), [("1s", 0.01), ("1d", 100)])
def test_the_shortest_and_the_longest_slots_work(slot, hours):
    extreme = market({"reservation": DAY_TERM}, slot=slot, sites=ONE_VM_SITE)
    jobs = [
        job(str(n), n * hours / 5, hours * 3600, max_wait=hours * 3600, bid=999) for n in range(5)
    ]
    assert play(extreme, jobs).jobs["completed"] == 5


def test_spending_limits_and_pauses_cause_no_fallback():
    mixed, events = random_market(5, policy="portfolio", sites=True, jobs_per_hour=6)
    capped = market(spending={"max_per_hour": 2}).spending
    events += [control(6, buying="pause"), control(10, buying="resume")]
    assert play(mixed.model_copy(update={"spending": capped}), events).jobs["completed"]


def test_the_saved_state_does_not_grow_with_the_jobs():
    busy = market({"reservation": DAY_TERM})
    engine = Engine(busy)
    for step, batch in batches(busy, [job(str(n), n / 10, max_wait=0) for n in range(2000)]):
        engine.step(step, batch)
        if step.time_s > at(200).timestamp():
            break
    assert len(msgspec.json.encode(engine.snapshot()["policy"])) < 2500


def totals(folder, *names):
    sample, events = scenario(shared_path(f"scenarios/{folder}"), *names)
    *_, last = runner.run(sample.with_policy("portfolio"), events)
    return last.ledger["total"], last.ledger["jobs"]


def test_the_ec2_month_costs_at_most_37000_with_every_job_in_time():
    total, jobs = totals("ec2-month", "jobs", "spot")
    assert (jobs["completed"], jobs["late"]) == (5730, 0)
    assert total["cost"]["total"] <= 37_000


@pytest.mark.parametrize(("jobs", "npo_profit"), [("jobs", 2734.7), ("jobs-divisible", 3089.4)])
def test_the_npo_day_is_within_half_a_percent_of_npo(jobs, npo_profit):
    assert totals("npo-day", jobs, "power")[0]["profit"] >= 0.995 * npo_profit


def test_a_job_that_has_nothing_to_wait_for_starts_at_once_even_in_short_slots():
    history = run(config(policy="portfolio", slot="10s"), [job(duration="5m")])
    assert history.rows("run", "job_id") == [(0, "a")]


def gangs(seed, hours=72):
    """Draw patient gangs in bursts, about half as many again as four VMs can run."""
    rng, jobs = Random(seed), []
    for hour in range(0, hours, 3):
        for _ in range(rng.choice([0, 2, 4, 10])):
            terms = {"count": rng.choice([1, 1, 2, 4]), "max_wait": "12h", "bid": 99}
            jobs.append(job(str(len(jobs)), hour, 3600 * rng.choice([1, 1, 2, 5]), **terms))
    return jobs


def test_an_overflowing_site_is_kept_as_full_as_by_first_come_first_served():
    mixed = market({"max_spot": 4}, sites={"own": SITE | {"server_kw": 0.5}})
    prices = [spot(0, 0.2), *(power(h, h + 1, 40 + 10 * (h % 5)) for h in range(99))]
    work = Counter()
    for seed, policy in product(range(3), ["portfolio", "largest-first"]):
        jobs = {each.id: each for each in gangs(seed)}
        history = play(mixed.with_policy(policy), [*jobs.values(), *prices])
        at_site = (jobs[name] for _, name, site in history.rows("run", "job_id", "site") if site)
        work[policy] += sum(each.count * each.duration for each in at_site)
    assert work["portfolio"] >= 0.97 * work["largest-first"]


def test_a_patient_job_leaves_the_site_to_a_daily_rush_that_cannot_wait():
    hours = [24 * day + hour for day in range(8) for hour in range(9, 15)]
    rush = [job(str(hour), hour, max_wait=0) for hour in hours]
    patient = job("patient", 24 * 7 + 8, "6h", max_wait="12h")
    history = play(market(sites=ONE_VM_SITE), [*rush, patient, power(0, 999, 50)])
    assert {site for _, site in history.rows("run", "site")} == {"own"}


def test_nothing_is_reserved_for_gangs_that_a_site_has_been_coping_with():
    mixed = market(
        {"reservation": {"term": "24h", "upfront": 8}}, sites={"own": SITE | {"server_kw": 0.5}}
    )
    jobs = [job(str(hour), hour, "2h", count=4, max_wait="12h") for hour in range(0, 72, 2)]
    history = play(mixed, [*jobs, job("wide", 49, count=5, max_wait=0), power(0, 99, 50)])
    assert reservations(history) == []


def test_slots_without_a_job_to_plan_rent_for_running_jobs_and_price_nothing(monkeypatch):
    priced = []

    class Counted(supply.Rental):
        def __init__(self, view, *rest):
            priced.append(view.slot)
            super().__init__(view, *rest)

    monkeypatch.setattr(supply, "Rental", Counted)
    history = play(market(slot="1m"), [job("a", count=3, max_wait=0), spot(0, 0.3)])
    assert history.cost["total"] == pytest.approx(3 * 0.3)
    assert len(priced) == 1
