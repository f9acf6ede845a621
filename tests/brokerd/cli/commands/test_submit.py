"""`brokerd submit`, beside a daemon whose clock moves on once the job has been sent."""

import asyncio
import io
import json
from pathlib import Path

import pytest

from brokerd.cli.commands import submit as command
from brokerd.cli.stories import submission
from streams.log.interface import Topic
from streams.log.memory import MemoryLog
from tests.support.builders import at, config
from tests.support.daemons import live, payloads, records

JOB = {"id": "a", "time": at(0.5).isoformat(), "instance_type": "vm", "duration": "1h"}


class Market:
    def __init__(self, brokerd, loop):
        self.config, self.log, self.steps = (
            config({"max_on_demand": 4, "max_spot": 0}),
            MemoryLog(),
            1,
        )
        self.do, self._brokerd, self._hours = loop.run, brokerd, 0

    def submit(self, *arguments, status=0, **fields):
        done = self._brokerd("submit", *(arguments or [json.dumps(JOB | fields)]))
        assert done.status == status, done
        return done

    async def beside_the_daemon(self, work):
        async with live(self.log, self.config, self._hours) as daemon:
            before = await payloads(self.log, "main.jobs")
            working = asyncio.ensure_future(work(self.log))
            while await payloads(self.log, "main.jobs") == before and not working.done():
                await asyncio.wait([working], timeout=0.001)
            for _ in range(self.steps):
                self._hours += 1
                await daemon.reach(self._hours)
            return await working


@pytest.fixture
def market(brokerd, monkeypatch):
    with asyncio.Runner() as loop:
        market = Market(brokerd, loop)
        monkeypatch.setattr(command, "load_config", lambda _: market.config)
        monkeypatch.setattr(
            command, "on_kafka", lambda _, work: loop.run(market.beside_the_daemon(work))
        )
        yield market


def test_flags_override_the_json_and_the_senders_own_fields_are_kept(market):
    given = json.dumps(JOB | {"count": 1, "team": "blue", "bid": 9})
    said = market.submit(given, "--count", 3, "--max-wait", "2h", "--id", "é").out
    assert "Job       é\nRequest   3 x vm for 1h" in said
    assert "State     running, until 2025-01-06T02:00:00Z" in said
    changed = {"type": "job", "id": "é", "count": 3, "max_wait": "2h", "team": "blue", "bid": 9}
    assert market.do(records(market.log, "main.jobs")) == [JOB | changed]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_job_comes_from_a_file_or_standard_input(market, monkeypatch, encoding):
    Path("job.json").write_text(json.dumps(JOB, indent=2), encoding)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(Path("job.json").read_bytes())))
    assert "admit" in market.submit("job.json").out
    assert "admit" in market.submit("-", "--id", "b").out


def test_json_gives_the_jobs_records_from_any_partition_and_no_others(market):
    market.do(market.log.ensure_topics([Topic("main.jobs", 3), Topic("main.placements", 3)]))
    market.submit(id="other")
    printed = market.submit(json.dumps(JOB), "--json").out.splitlines()
    placed = market.do(records(market.log, "main.placements"))
    assert [json.loads(line) for line in printed] == [r for r in placed if r["job_id"] == "a"] != []


def test_a_job_that_waits_without_a_record_is_answered_by_the_ledger(market):
    market.submit(id="first", count=4, duration="9h")
    assert "neither admitted nor rejected yet" in market.submit().out


def test_a_job_dated_later_is_answered_when_it_is_due(market):
    market.steps = 3
    assert "2025-01-06T03:00:00Z  admit" in market.submit(time=at(2.5).isoformat()).out


def test_a_refusal_gives_its_reason_and_exit_code_1(market):
    assert "(too_large)" in market.submit(count=5, status=1).out
    assert "Cause     time: further" in market.submit(id="b", time=4 * 10**9, status=1).out


def test_a_taken_id_does_not_get_the_other_jobs_story(market):
    market.submit()
    done = market.submit(status=1)
    assert done.out == ""
    assert "was not used: duplicate job id 'a'" in done.err


def test_without_an_answer_the_job_stays_sent_and_the_exit_code_is_3(market):
    market.steps = 0
    done = market.submit("--instance-type", "vm", "--duration", 90, "--timeout", 0.01, status=3)
    assert "is `brokerd run` running? The job stays sent" in done.err
    (sent,) = market.do(records(market.log, "main.jobs"))
    assert f"Sent job {sent['id']!r}" in done.err


def test_a_command_that_is_fenced_by_another_sends_its_job_once(market, monkeypatch):
    open_writer, rivals = market.log.open_writer, [1, 2]

    async def contested(name):
        writer = await open_writer(name)
        if name == "brokerd.submit.main" and rivals and rivals.pop():
            await open_writer(name)
        return writer

    monkeypatch.setattr(market.log, "open_writer", contested)
    monkeypatch.setattr(submission, "_FIRST_RETRY_S", 0)
    market.submit()
    assert (rivals, len(market.do(payloads(market.log, "main.jobs")))) == ([], 1)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (json.dumps(JOB | {"dealine": 1}), "'dealine' looks like a misspelling of `deadline`"),
        (json.dumps(JOB | {"duration": "soon"}), "not sent: duration: write a duration"),
        (json.dumps(JOB | {"instance_type": "vn"}), "the config has no 'vn'; choose from vm"),
        (json.dumps(JOB | {"type": "job_cancel"}), "sends a job, not a job_cancel event"),
        ("{}\n{}", "line 2, column 1: more follows the job; submit one at a time"),
        ("{id: 1}", "the job, line 1, column 2: not valid JSON"),
        ("absent.json", "absent.json: cannot read it"),
        ("list.json", "list.json: give one job, as a JSON object"),
    ],
)
def test_a_faulty_job_is_not_sent(market, given, cause):
    Path("list.json").write_text("[]")
    assert cause in market.submit(given, status=2).err
    assert market.do(market.log.partitions("main.jobs")) == []


def test_nothing_is_sent_to_a_market_that_never_ran(market, monkeypatch):
    monkeypatch.setattr(command, "on_kafka", lambda _, work: market.do(work(market.log)))
    assert "has taken no step" in market.submit(status=2).err
