"""`portfolio` on machines. Times are minutes; an on-demand VM-minute costs 1."""

from functools import cache
from itertools import product
from random import Random

import pytest
from pytest import approx  # noqa: PT013

from policies.portfolio.machines import slack
from policies.portfolio.machines.profile import Profile
from policies.portfolio.machines.spells import AGES_H, Hazards, Spells, outlast, reassess
from policies.portfolio.machines.turn import Turn
from tests.brokerd.engine.fleet.test_machines import capacity, job, market, rows, spot
from tests.support.builders import run
from tests.support.machine_markets import random_machines

BANDS = len(AGES_H)


def portfolio(happenings, vm=None, **keys):
    history = run(market(vm, policy="portfolio", **keys), happenings)
    assert history.failures == []
    assert history.jobs["late"] == 0
    return history


def flapping(up, down, until, zone="z"):
    period = range(0, until, up + down)
    return [e for t in period for e in (capacity(t, 99, zone), capacity(t + up, 0, zone))]


def test_a_lone_job_starts_at_once():
    history = portfolio([spot(0, 0.2), job(duration="1m")])
    assert rows(history, "purchase", "option") == [(0, "spot")]


def test_a_job_waits_for_the_spot_that_another_is_about_to_leave():
    jobs = [job(duration="1h", count=4), job("b", 10, "1h", count=4, max_wait="4h")]
    history = portfolio([spot(0, 0.2), *jobs], {"max_spot": 4})
    assert rows(history, "run", "job_id") == [(2, "a"), (62, "b")]
    assert history.cost["total"] == approx(4 * 122 * 0.2)


def test_a_job_that_cannot_wait_for_it_takes_on_demand_vms_in_time():
    jobs = [job(duration="9h", count=4), job("b", 10, "1h", count=4, max_wait="1h")]
    history = portfolio([spot(0, 0.2), *jobs], {"max_spot": 4})
    assert history.cost["on_demand"] == 4 * 62


def test_short_jobs_share_their_boots_however_long_they_claim_to_be():
    jobs = [job(str(n), 5 * n, "30h", actual_duration=40, max_wait="4h") for n in range(100)]
    history = portfolio([spot(0, 0.2), *jobs])
    # New VMs for each would take three minutes a job, and no boot at all would take one.
    assert history.cost["total"] < 100 * 2 * 0.2


def test_a_long_job_stays_off_spot_that_never_lasts_but_a_short_one_does_not():
    jobs = [job("long", 1500, "3h", max_wait="10m"), job("short", 1500, "10m", max_wait="10m")]
    history = portfolio([spot(0, 0.4), *flapping(50, 10, 1800), *jobs])
    assert sorted(option for _, option in rows(history, "purchase", "option")) == [
        "on_demand",
        "spot",
    ]
    assert rows(history, "stop", "job_id") == []


def test_a_zone_that_lasts_beats_one_that_is_a_little_cheaper():
    prices = [spot(0, 0.28, "flaky"), spot(0, 0.3, "steady")]
    history = portfolio([*prices, *flapping(50, 10, 1800, "flaky"), job(time=1500, duration="2h")])
    assert rows(history, "purchase", "zone") == [(1500, "steady")]


@pytest.mark.parametrize(("price", "moves"), [(0.1, 1), (0.295, 0)])
def test_a_job_moves_only_if_the_saving_beats_the_restart(price, moves):
    long = job(duration="5h", interruptible=True, setup="10m")
    history = portfolio([spot(0, 0.3), long, spot(60, price, "y")])
    assert len(rows(history, "stop", "reason")) == moves


@pytest.mark.parametrize("feed", [True, False])
def test_slack_is_spent_on_waiting_for_spot(feed):
    patient = job(time=1440, duration="10h", deadline=1440 + 20 * 60, interruptible=True)
    history = portfolio(
        [spot(0, 0.3), *flapping(180, 60, 3000), patient], machines={"use_capacity_feed": feed}
    )
    assert (history.jobs["completed"], history.cost["on_demand"]) == (1, 0)


def test_a_bid_below_every_cost_is_refused_and_one_that_only_spot_can_meet_is_not():
    jobs = [job("low", bid=1.0, max_wait="10m"), job("fair", bid=5.0, max_wait="10m")]
    history = portfolio([spot(0, 0.2), *jobs])
    assert rows(history, "reject", "job_id", "reason") == [(6, "low", "unprofitable")]
    assert history.total["profit"] == approx(5 - 12 * 0.2)


HOURLY = {"billing": {"minimum": "1h", "increment": "1h"}}


@pytest.mark.parametrize(("bid", "profit"), [(23.0, 0), (25.0, 25 - 120 * 0.2)])
def test_a_bid_must_cover_the_whole_hours_that_new_vms_are_billed_for(bid, profit):
    history = portfolio([spot(0, 0.2), job(duration="70m", bid=bid, max_wait="10m")], HOURLY)
    assert history.total["profit"] == approx(profit)


@pytest.mark.parametrize(("bid", "profit"), [(50.0, 0), (61.0, 1)])
def test_so_must_a_bid_that_is_admitted_on_arrival(bid, profit):
    history = portfolio([job(duration="40m", bid=bid, max_wait="10m")], HOURLY)
    assert history.total["profit"] == approx(profit)


def test_short_jobs_share_a_billed_hour_that_none_of_them_could_pay_for():
    jobs = [job(str(n), 12 * n, "10m", bid=5.0, max_wait="10m") for n in range(4)]
    history = portfolio([spot(0, 0.2), *jobs], HOURLY)
    assert history.total["profit"] == approx(4 * 5 - 60 * 0.2)


@pytest.mark.parametrize("seed", range(4))
def test_the_index_of_holders_answers_as_a_walk_through_all_of_them_does(seed, monkeypatch):
    found, begin = [], Turn.__init__

    def checked(turn, *arguments):
        begin(turn, *arguments)
        everyone, holders = turn.view.on_machines(turn.kind.name), turn.holders
        assert holders.spot_vms == sum(source.spot_vms for _, source in everyone)
        vms = sum(each.running[0].count for each, _ in everyone)
        assert holders.spot_vms + holders.on_demand_vms == vms
        assert holders.interruptible() == [pair for pair in everyone if pair[0].interruptible]
        ends = [(turn.slots_left(each), each, source) for each, source in everyone]
        for slots in (2, 5, 30):
            assert turn.ending_within(slots) == [end for end in ends if end[0] < slots]
        found.extend(ends)

    monkeypatch.setattr(Turn, "__init__", checked)
    config, events = random_machines(seed, slot_s=60)
    assert run(config.with_policy("portfolio"), events).failures == []
    assert found


def test_a_slot_looks_at_no_job_that_is_far_from_its_end(monkeypatch):
    seen, slots_left = set(), Turn.slots_left
    monkeypatch.setattr(
        Turn, "slots_left", lambda t, j: seen.add((j.id, j.state)) or slots_left(t, j)
    )
    short = [job(f"short{n}", 10 + n, "5m", max_wait="10m") for n in range(5)]
    portfolio([spot(0, 0.2), job("long", duration="3h", max_wait="5m"), *short])
    assert seen
    assert ("long", "running") not in seen


def test_hazards_are_learnt_from_spells_and_give_their_survival():
    rng, spells, now_h = Random(1), Spells(is_up=True, since_h=0), 0.0
    for _ in range(1500):
        now_h += rng.expovariate(2 if spells.is_up else 4)
        spells.note(now_h, is_up=not spells.is_up)
    reassess([spells], now_h)
    assert spells.hazards.up[:3] == approx([2] * 3, rel=0.2)
    assert spells.hazards.down[:2] == approx([4] * 2, rel=0.2)
    # By hand: 0.1 h at a rate of 1, and then 0.2 h at a rate of 5.
    assert outlast((1, 5, 9, 9, 9, 9), 0.1, 0.3) == approx((0.33287, 0.09516 + 0.11439), abs=1e-4)


def test_the_profile_agrees_with_counting_each_slot():
    rng = Random(2)
    for _ in range(100):
        releases = [(rng.randint(1, 20), rng.randint(1, 3)) for _ in range(4)]
        profile = Profile(2, releases)
        free = [2 + sum(vms for when, vms in releases if when <= slot) for slot in range(60)]
        for start, length in ((rng.randrange(20), rng.randint(1, 9)) for _ in range(4)):
            profile.take(start, length, 1)
            free[start : start + length] = [vms - 1 for vms in free[start : start + length]]
        starts = dict(profile.starts(25, 6))
        assert starts == {start: min(free[start : start + 6]) for start in starts}
        assert max(starts.values()) == max(min(free[start : start + 6]) for start in range(26))


@pytest.mark.parametrize(("loss", "return_"), [(0.1, 0.3), (0.45, 0.1), (0.7, 0.6)])
def test_the_rule_for_slack_agrees_with_plain_recursion(loss, return_):
    price = 0.3

    def after(is_up, value):
        flips = loss if is_up else return_
        return flips * value(not is_up) + (1 - flips) * value(is_up)

    @cache
    def on_spot(work, spare, is_up):
        if not (work and is_up):
            return min(options(work, spare, False).values()) if work else 0
        return price + after(True, lambda up: on_spot(work - 1, spare, up))

    def to_spot(work, spare):
        return price + after(True, lambda up: on_spot(work, spare - 1, up))

    @cache
    def work_on_demand(work, spare, is_up):
        def next_step(up):
            stay = work_on_demand(work - 1, spare, up)
            return min(stay, to_spot(work - 1, spare)) if up and spare else stay

        return 1 + after(is_up, next_step) if work > 1 else 1

    @cache
    def options(work, spare, is_up):
        costs = {
            "on_demand": 1 + after(is_up, lambda u: work_on_demand(work, max(0, spare - 1), u))
        }
        if spare:
            costs["wait"] = after(is_up, lambda up: min(options(work, spare - 1, up).values()))
        if spare and is_up:
            costs["spot"] = to_spot(work, spare)
        return costs

    hazards = Hazards((loss,) * BANDS, (return_,) * BANDS)
    rule = slack.solve(slack.Problem(hazards, price, 1.0, 16, changeover=1.0, move=1.0))
    chosen = set()
    for work, spare, is_up in product(range(1, 16), range(12), (True, False)):
        costs, choice = options(work, spare, is_up), rule.choice(work, spare, 2, is_up=is_up)
        assert costs[choice] == approx(min(costs.values()), abs=1e-5)
        chosen.add(choice)
    assert chosen == {"wait", "on_demand", "spot"}
