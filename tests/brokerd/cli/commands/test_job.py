"""`brokerd job`, on the topics that a daemon has written."""

import asyncio

import pytest

from brokerd.cli.commands import job as command
from streams.events import VmNews, encode
from streams.log.interface import Message, Partition, Topic
from streams.log.memory import MemoryLog
from streams.log.reading import closing
from tests.support.builders import SITE, at, config, control, finish, job
from tests.support.daemons import live, records


class WatchedLog(MemoryLog):
    def __init__(self):
        super().__init__()
        self.read = set()

    async def open_reader(self, positions):
        self.read |= positions.keys()
        return await super().open_reader(positions)


class Market:
    def __init__(self, market, brokerd, monkeypatch, loop):
        self.config, self.log = market, WatchedLog()
        self._brokerd, self._loop, self._hours = brokerd, loop, 0
        monkeypatch.setattr(command, "load_config", lambda _: market)
        monkeypatch.setattr(command, "on_kafka", lambda _, work: loop.run(work(self.log)))

    def do(self, work):
        return self._loop.run(work)

    def run(self, *events, until):
        """Send events, and run the daemon slot by slot up to an hour."""

        async def running():
            async with live(self.log, self.config, self._hours) as daemon:
                await daemon.send(*events)
                while self._hours < until:
                    self._hours += self.config.slot_s / 3600
                    await daemon.reach(self._hours)

        self.do(running())

    def expire(self, topic, before_offset=None):
        partition = Partition(topic, 0)
        end = self.do(self.log.spans([partition]))[partition].end
        self.log.expire(partition, before_offset or end)

    def ask(self, job_id="a", status=0):
        self.log.read.clear()
        done = self._brokerd("job", job_id)
        assert done.status == status, done
        return " ".join((done.out + done.err).split())


@pytest.fixture
def market(brokerd, monkeypatch):
    with asyncio.Runner() as loop:
        yield lambda *vm, **keys: Market(config(*vm, **keys), brokerd, monkeypatch, loop)


def test_a_pool_job_is_followed_from_its_request_to_its_bill(market):
    pool = market()
    pool.run(job("a", 0.5, "2h", count=3, customer="Ann"), job("ab", 0.5), until=0)
    assert "State submitted; the market has not reached it yet" in pool.ask()
    pool.run(until=2)
    said = pool.ask()
    assert "Customer Ann Request 3 x vm for 2h, at 2025-01-06T00:30:00Z" in said
    assert "State running, until 2025-01-06T03:00:00Z VMs 3 x vm, rented" in said
    assert "run The job starts as soon as the limits allow. (at_once)" in said
    pool.run(until=3)
    assert "State completed, at 2025-01-06T03:00:00Z Price 12.00 USD charged" in pool.ask()


def test_a_job_on_machines_is_followed_through_a_boot_an_overrun_and_its_end(market):
    cloud = market({"boot": "15m"}, fleet="machines", provider="external", slot="15m")
    cloud.run(job("a", 0.1, "20m", count=2, customer="Ann", max_wait="2h"), until=0.25)
    assert (
        "Customer Ann State admitted, and waiting to start; expected to start at "
        "2025-01-06T00:30:00Z; may wait until 2025-01-06T02:00:00Z Price 1.333333 USD expected"
    ) in cloud.ask()
    assert {topic for topic, _ in cloud.log.read} == {"main.placements", "main.ledger"}
    (purchase,) = cloud.do(records(cloud.log, "main.purchases"))
    cloud.run(*(VmNews(type="vm_ready", time=at(0.4), vm=vm) for vm in purchase["vms"]), until=1)
    said = cloud.ask()
    assert "State running, until about 2025-01-06T01:00:00Z" in said
    assert f"VMs 2 x vm ({', '.join(purchase['vms'])}) As of 2025-01-06T01:00:00Z" in said
    cloud.run(finish("a", 1.05), until=1.25)
    assert "State completed, at 2025-01-06T01:15:00Z Price 2.20 USD charged" in cloud.ask()


def test_a_job_on_machines_says_why_it_waits_or_was_refused(market):
    cloud = market({"boot": "15m"}, fleet="machines", slot="15m")
    cloud.run(control(0.05, buying="pause"), job("a", 0.1), job("b", 0.1, max_wait=0), until=0.5)
    said = cloud.ask()
    assert "State waiting to be admitted" in said
    assert "Why Buying was paused when the job needed VMs. (buying_paused)" in said
    assert "Why No slot boundary lets the job start and end in time." in cloud.ask("b")


def test_a_pool_job_that_waits_without_a_record_is_not_unknown(market):
    pool = market({"max_on_demand": 1})
    pool.run(job("first", 0, "5h"), job("z", 1.5), until=3)
    assert "submitted, and neither admitted nor rejected yet" in pool.ask("z")


def test_a_refusal_has_its_meaning_and_the_quote(market):
    pool = market(policy="posted-price", sites={"east": SITE})
    # The id is also the key of the instance type's prices.
    pool.run(job("vm", 0.5, bid=0.0001), until=1)
    said = pool.ask("vm")
    assert "State rejected, at 2025-01-06T01:00:00Z Why The bid at the planned completion" in said
    assert "USD quoted" in said


def test_an_unknown_job_a_dead_letter_and_a_missing_market_are_told_apart(market):
    pool = market()
    assert "has taken no step" in pool.ask(status=2)
    invalid = encode(job("é", 0.5)).replace(b'"1h"', b'"long"').replace("é".encode(), b"\\u00e9")
    pool.run(("main.jobs", invalid), job("far", 10**5), until=1)
    assert "no record of a job 'a'; check the id" in pool.ask(status=2)
    assert "(invalid) Cause duration: write a duration" in pool.ask("é")
    assert "(invalid) Cause time: further" in pool.ask("far")


def test_expired_records_are_owned_up_to(market):
    pool = market()
    pool.run(job("a", 0.5, "2h"), until=1)
    pool.expire("main.placements")
    assert "State unknown: still waiting to be admitted, or its records have expired" in pool.ask()
    pool.run(job("b", 3.5), until=4)
    said = pool.ask()
    assert "State completed" in said
    assert "before 2025-01-06T03:00:00Z have expired, so the story may be incomplete" in said
    assert "expired" not in pool.ask("b")
    pool.expire("main.placements")
    pool.expire("main.jobs")
    assert "have expired, so it may have ended before then" in pool.ask(status=2)


def test_a_request_for_resources_is_shown_as_it_was_made(market):
    pool = market()
    pool.run(job("a", 0.5, instance_type=None, resources={"cpu": 2, "memory_gib": 7.5}), until=2)
    said = pool.ask()
    assert "Request 1 x any type with 2 cpu, 7.5 memory_gib for 1h" in said
    assert "(needs_machines)" in said


def test_a_repeat_is_no_new_job_but_an_id_that_is_used_again_is(market):
    pool = market(limits={"duplicate_window": "2h"})
    pool.run(job("a", 0.5, customer="Ann"), job("a", 1.5, customer="Bob"), until=6)
    said = pool.ask()
    assert "Customer Ann" in said
    assert "Another request with this id was not used: duplicate job id" in said
    pool.run(job("a", 6.5, "3h", customer="Cy"), until=6)
    assert (
        "Customer Cy Request 1 x vm for 3h, at 2025-01-06T06:30:00Z State submitted" in pool.ask()
    )
    pool.run(until=7)
    said = pool.ask()
    assert "Customer Cy" in said
    assert "the latest of 2 jobs" in said
    assert "complete" not in said


def test_only_the_jobs_own_partitions_are_read_unless_some_were_added_since(market):
    pool = market()
    pool.do(pool.log.ensure_topics([Topic("main.placements", 4), Topic("main.jobs", 4)]))
    pool.run(*(job(name, 0.5, "1h") for name in "abcdef"), until=2)
    before = [pool.ask(name) for name in "abcdef"]
    assert sorted(topic for topic, _ in pool.log.read) == [
        "main.jobs",
        "main.ledger",
        "main.placements",
    ]
    pool.log.add_partition("main.placements")
    pool.log.add_partition("main.jobs")
    assert [pool.ask(name) for name in "abcdef"] == before


def test_an_aborted_step_is_no_part_of_the_story(market):
    pool = market()
    pool.run(job("a", 0.5, "2h"), until=1)
    before = pool.ask()

    async def abort():
        async with closing(await pool.log.open_writer("lost")) as writer:
            await writer.begin()
            await writer.send(Message("main.placements", b"a", b'{"type":"drop"}'))
        pool.log.time_out_transaction("lost")

    pool.do(abort())
    assert pool.ask() == before


def test_users_text_cannot_steer_the_terminal(market):
    pool = market()
    pool.run(job("a", 0.5, customer="[red]\x1b[2J\nState"), until=1)
    assert r"Customer [red]\x1b[2J\nState" in pool.ask()
