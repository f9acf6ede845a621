"""Each safeguard and report, one at a time."""

import logging
import math
import re
from functools import wraps
from pathlib import Path

import pytest
from botocore.exceptions import NoCredentialsError
from prometheus_client import generate_latest

from brokerd.engine import Engine
from streams.errors import InputError
from tests.executor.aws import SUBNETS, error, warning
from tests.executor.world import SETTINGS, START_S, World, market, now_s
from tests.simulation import virtual_time
from tests.support.builders import job, spot
from tests.support.processes import samples

OURS = {"brokerd:market": "main", "brokerd:vm": "vm-1-7"}
RUN = "ec2:RunInstances"


def in_virtual_time(test):
    return wraps(test)(lambda **fixtures: virtual_time.run(test(**fixtures)))


def with_job(count=1, *, on_spot=False):
    """The job's VMs are bought at 0 s, and ready by 30 s."""
    world = World(market(policy="spot-first" if on_spot else "on-demand"))
    world.events += [spot(0, 0.3, "zone-b"), job("a", 0, "3h", count=count, interruptible=True)]
    return world


def causes(world):
    return [report.cause for report in world.told("vm_failed")]


@in_virtual_time
async def test_without_spend_it_says_once_what_it_would_do_and_changes_nothing(caplog):
    caplog.set_level(logging.INFO, "brokerd")
    world = with_job()
    stray = world.aws.add(OURS)
    await world.run_until(0)
    world.start(spends=False, max_vms=2)
    await world.run_until(100)
    (vm,) = world.held
    assert caplog.messages == [
        f"would end vm-1-7 ({stray.id})",
        f"would launch {vm}: vm, on demand",
    ]
    assert (world.aws.alive(), world.reports) == ([stray], [])


@in_virtual_time
async def test_without_spend_it_reports_no_loss_either():
    world = with_job()
    world.start()
    await world.run_until(60)
    world.stop()
    world.aws.take(*world.aws.alive(), now_s())
    world.start(spends=False)
    await world.run_until(150)
    assert [report.type for report in world.reports] == ["vm_ready"]


@in_virtual_time
async def test_vms_beyond_the_cap_are_refused_as_quota():
    world = with_job(count=5)
    world.start(max_vms=3)
    await world.run_until(30)
    assert (len(world.aws.machines), causes(world)) == (3, ["quota", "quota"])


@in_virtual_time
async def test_a_purchase_that_a_stopped_daemon_left_is_not_launched():
    world = with_job()
    await world.run_until(0)
    world.is_daemon_up = False
    await world.run_until(121)
    status = world.start()
    await world.run_until(200)
    assert (world.aws.machines, status.launches["stale"]) == ({}, 1)


@in_virtual_time
async def test_after_an_absence_it_buys_no_history_and_finds_what_was_lost_long_ago():
    world = with_job(count=2)
    world.start()
    await world.run_until(60)
    world.stop()
    lost, kept = world.aws.alive()
    lost.ended_s = now_s()
    world.events.append(job("b", 0.02, "5m", deadline=0.5))
    await world.run_until(4000)
    assert len(world.records("purchase")) > 2
    world.start()
    await world.run_until(4290)
    assert (len(world.aws.machines), world.told("vm_lost")) == (2, [])
    await world.run_until(4320)
    assert [report.vm for report in world.told("vm_lost")] == [lost.vm]
    assert kept in world.aws.alive()


@in_virtual_time
async def test_a_market_without_books_is_waited_for_and_nothing_is_swept():
    world = World()
    world.is_daemon_up = False
    stray, status = world.aws.add(OURS), world.start()
    await world.run_until(100)
    assert world.aws.alive() == [stray]
    assert status.problems() == ["the market has taken no step; start it with `brokerd run`"]


@pytest.mark.parametrize("cause", ["holds a replay", "is simulated", "not of 'main'"])
@in_virtual_time
async def test_it_refuses_books_that_are_not_this_live_markets(cause):
    world = with_job()
    world.is_live = cause != "holds a replay"
    if cause == "is simulated":
        world.engine = Engine(world.config.simulated())
    elif cause == "not of 'main'":
        world.engine = Engine(market(market="other"))
    stray = world.aws.add(OURS)
    world.start()
    with pytest.raises(InputError, match=cause):
        await world.run_until(30)
    assert world.aws.alive() == [stray]


@in_virtual_time
async def test_it_stops_launching_after_three_purchases_that_never_become_ready():
    world = with_job(count=4)
    world.aws.boot_s = math.inf
    status = world.start()
    await world.run_until(1500)
    assert (len(world.aws.machines), world.aws.alive()) == (12, [])
    assert "3 purchases in a row did not become ready" in status.problems()[0]
    assert status.launches["halted"] == len(causes(world)) > 0


@in_virtual_time
async def test_a_vm_that_becomes_ready_starts_the_count_again():
    world = World()
    status = world.start()
    for number, boot_s in enumerate([math.inf, math.inf, 20, math.inf, math.inf, 20]):
        world.aws.boot_s = boot_s
        world.events.append(job(f"j{number}", number / 12, 30, deadline=(number + 0.6) / 12))
        await world.run_until(300 * number + 299)
    assert (len(world.aws.machines), status.halted) == (6, None)


@in_virtual_time
async def test_a_missing_right_stops_launches_and_vms_are_still_ended():
    world = with_job()
    world.aws.errors[RUN] = error("UnauthorizedOperation", 403)
    status = world.start()
    await world.run_until(200)
    world.aws.add(OURS)
    await world.run_until(210)
    assert (world.aws.calls[RUN], world.aws.alive(), causes(world)[0]) == (1, [], "other")
    assert "RunInstances: UnauthorizedOperation" in status.problems()[0]


@pytest.mark.parametrize(
    ("code", "status", "cause"),
    [
        ("InsufficientInstanceCapacity", 500, "capacity"),
        ("Unsupported", 400, "capacity"),
        ("MaxSpotInstanceCountExceeded", 400, "quota"),
        ("InvalidParameterValue", 400, "other"),
    ],
)
@in_virtual_time
async def test_a_refusal_is_reported_with_its_cause_and_not_repeated(code, status, cause):
    world = World()
    world.start()
    await world.run_until(20)
    world.aws.errors[RUN], before = error(code, status), world.aws.calls[RUN]
    world.events.append(job("a", 0, "1h"))
    await world.run_until(60)
    assert (causes(world), world.aws.calls[RUN] - before) == ([cause], 1)


@pytest.mark.parametrize("fault", [error("RequestLimitExceeded", 503), NoCredentialsError()])
@in_virtual_time
async def test_it_backs_off_from_a_cloud_that_fails_and_then_goes_on(fault):
    world = World()
    world.aws.errors["ec2:DescribeInstances"] = fault
    status = world.start()
    await world.run_until(600)
    assert 10 <= world.aws.calls.total() - world.aws.calls["sqs:ReceiveMessage"] <= 24
    assert "DescribeInstances" in status.problems()[0]
    world.aws.errors.clear()
    await world.run_until(670)
    assert status.problems() == []


@in_virtual_time
async def test_a_large_purchase_is_launched_at_two_a_second_and_delays_no_sweep():
    world = with_job(count=150)
    world.start(max_vms=200)
    await world.run_until(20)
    assert 30 <= len(world.aws.machines) <= 41
    stray = world.aws.add(OURS)
    await world.run_until(26)
    assert stray not in world.aws.alive()
    await world.run_until(120)
    assert len(world.records("run")[0]["vms"]) == 150


@in_virtual_time
async def test_one_vm_that_cannot_be_ended_spares_no_other():
    world = World()
    protected = world.aws.add(OURS, is_protected=True)
    status = world.start()
    await world.run_until(300)
    for number in range(9):
        world.aws.add(OURS | {"brokerd:vm": f"stray-{number}"})
    await world.run_until(311)
    assert world.aws.alive() == [protected]
    assert (status.vms["unwanted"], len(status.problems())) == (1, 1)


@in_virtual_time
async def test_a_copy_of_a_vm_is_ended_and_a_stopped_vm_is_lost():
    world = with_job()
    world.start()
    await world.run_until(60)
    (first,) = world.aws.alive()
    world.aws.add(first.tags)
    await world.run_until(90)
    assert (world.aws.alive(), world.records("release")) == ([first], [])
    first.is_stopped = True
    await world.run_until(120)
    assert first not in world.aws.alive()
    assert [report.vm for report in world.told("vm_lost")] == [first.vm]


@in_virtual_time
async def test_a_notice_is_passed_on_once_and_the_queue_is_emptied():
    world = with_job(count=2, on_spot=True)
    world.start()
    await world.run_until(61)
    doomed, healthy = world.aws.alive()
    world.aws.take(doomed, now_s() + 120, warnings=2)
    for body in ("not json", "[]", '{"detail-type": "other"}', warning("i-other", now_s())):
        world.aws.send(body)
    await world.run_until(240)
    (notice,) = world.told("vm_notice")
    assert (notice.vm, notice.time.timestamp()) == (doomed.vm, START_S + 61)
    assert [report.vm for report in world.told("vm_ended")] == [doomed.vm]
    assert (healthy in world.aws.alive(), world.aws.queue) == (True, {})


@in_virtual_time
async def test_a_notice_waits_in_the_queue_until_its_vm_is_listed():
    world = with_job(on_spot=True)
    world.aws.lag_s = 60
    world.start()
    await world.run_until(10)
    world.stop()
    world.aws.errors[RUN] = error("Unavailable", 503)
    world.aws.take(*world.aws.alive(), now_s() + 120)
    world.start()
    await world.run_until(90)
    assert len(world.told("vm_notice")) == 1


@in_virtual_time
async def test_with_a_ready_tag_the_status_checks_are_not_enough():
    world = with_job()
    world.start(settings=SETTINGS._replace(ready_tag="up"))
    await world.run_until(60)
    assert world.reports == []
    world.aws.alive()[0].tags["up"] = ""
    await world.run_until(90)
    assert len(world.records("run")) == 1


@pytest.mark.parametrize(("subnets", "used"), [(list(SUBNETS), ["subnet-b"]), (["subnet-a"], [])])
@in_virtual_time
async def test_spot_goes_to_the_subnet_of_its_zone_or_is_refused(subnets, used):
    world = with_job(on_spot=True)
    world.start(settings=SETTINGS._replace(subnets=subnets))
    await world.run_until(29)
    assert [each.request["SubnetId"] for each in world.aws.alive()] == used
    await world.run_until(30)
    assert causes(world) == ([] if used else ["other"])


@in_virtual_time
async def test_the_metrics_count_what_happened_and_are_all_in_the_manual():
    world = with_job(count=2)
    await world.run_until(0)
    status = world.start(max_vms=7)
    await world.run_until(60)
    text = generate_latest(status).decode()
    assert {key[0::2]: value for key, value in samples(text).items() if value} == {
        ("brokerd_executor_working",): 1,
        ("brokerd_executor_spending",): 1,
        ("brokerd_executor_max_vms",): 7,
        ("brokerd_executor_vms", "held"): 2,
        ("brokerd_executor_launches_total", "launched"): 2,
        ("brokerd_executor_reports_total", "vm_ready"): 2,
    }
    page = (Path(__file__).parents[2] / "docs/operate/ec2.md").read_text()
    assert set(re.findall(r"`(brokerd_executor_\w+)", page)) == set(re.findall(r"TYPE (\w+)", text))
