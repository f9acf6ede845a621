"""What the sender of an invalid or misspelt job hears, and what the operator sees."""

import json
import logging

import pytest

from streams.events import decode, encode
from streams.log.memory import MemoryLog
from tests.support.builders import config, hours_at, job, run
from tests.support.daemons import live, records


def sent(job_id="a", hour=0.5, **fields):
    return "main.jobs", json.dumps(json.loads(encode(job(job_id, hour))) | fields).encode()


async def placements(market, *batches):
    """Send a batch in each hour, with a restart between them; give the log and its answers."""
    log = MemoryLog()
    for hour, batch in enumerate(batches):
        async with live(log, market, hour) as daemon:
            await daemon.send(*batch)
            await daemon.reach(hour + 1)
    found = await records(log, market.topics.placements)
    return log, [r for r in found if r["type"] in ("admit", "reject")]


def brief(answers):
    return [(hours_at(r["time"]), r["type"], r["job_id"]) for r in answers]


async def test_an_invalid_job_is_rejected_with_its_cause_and_may_be_sent_again():
    log, answers = await placements(config(), [sent(count="two")], [job("a", 1.5)])
    assert brief(answers) == [(1, "reject", "a"), (2, "admit", "a")]
    (letter,) = await records(log, "main.dead-letters")
    assert (answers[0]["reason"], answers[0]["cause"]) == ("invalid", letter["cause"])
    assert "count: " in letter["cause"]
    jobs = (await records(log, "main.ledger"))[-1]["jobs"]
    assert (jobs["submitted"], jobs["rejected"]) == (2, 1)


@pytest.mark.parametrize(
    ("fields", "answered"),
    [
        ({"type": None}, "a"),
        ({"type": "Job"}, "a"),
        ({"type": ["job"]}, "a"),
        ({"id": 7}, "7"),
        ({"id": None}, None),
        ({"id": "", "count": 0}, None),
        ({"id": ["a"]}, None),
        ({"type": "job_finish", "time": "soon"}, None),
    ],
)
async def test_only_what_is_meant_as_a_job_and_has_an_id_gets_an_answer(fields, answered):
    log, answers = await placements(config(), [sent(**fields)])
    assert brief(answers) == ([(1, "reject", answered)] if answered else [])
    assert len(await records(log, "main.dead-letters")) == 1


@pytest.mark.parametrize("real", [job("a", 0.5, "9h"), job("a", 0.5), job("a", 2.6), job("a", 3.5)])
async def test_a_real_job_is_not_rejected_for_an_invalid_one_with_its_id(real):
    _, answers = await placements(config(), [real], [], [sent(hour=2.5, count=0)], [])
    assert [r["type"] for r in answers] == ["admit"]


async def test_on_machines_the_answer_names_the_customer():
    _, (answer,) = await placements(config(fleet="machines"), [sent(count=0, customer="Ann")])
    assert answer["customer"] == "Ann"


@pytest.mark.parametrize(
    ("mode", "answer", "fate"),
    [("warn", "admit", "run without it"), ("refuse", "reject", "are rejected")],
)
async def test_near_misses_are_counted_and_each_field_is_logged_once(mode, answer, fate, caplog):
    market, log = config(near_misses=mode), MemoryLog()
    async with live(log, market) as daemon:
        await daemon.send(sent("a", cuont=2), sent("b", Count=2, dealine=1), sent("c", colour=1))
        await daemon.reach(1)
    answers = [r for r in await records(log, "main.placements") if r["type"] != "run"]
    assert {r["job_id"]: r["type"] for r in answers} == {"a": answer, "b": answer, "c": "admit"}
    assert daemon.worker.status.near_misses == {"count": 2, "deadline": 1}
    warned = [r.message for r in caplog.records if r.levelno == logging.WARNING]
    assert [line.partition("Z: ")[2] for line in warned if "such jobs" in line] == [
        f"in job 'a', 'cuont' looks like a misspelling of `count`; such jobs {fate}",
        f"in job 'b', 'dealine' looks like a misspelling of `deadline`; such jobs {fate}",
    ]


async def test_a_postponed_job_is_refused_after_a_restart_as_in_a_backtest():
    market, misspelt = config(near_misses="refuse"), sent(hour=1.5, cuont=2)
    _, (answer,) = await placements(market, [misspelt], [])
    assert [answer] == run(market, [decode(misspelt[1])]).decisions
    assert answer["cause"] == "'cuont' looks like a misspelling of `count`"
