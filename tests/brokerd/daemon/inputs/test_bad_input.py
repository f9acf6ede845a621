"""Bad and extreme records, through the real worker under both clocks."""

import json

import pytest

from brokerd.config.advice import fitting_policies
from streams.events import MAX_EVENT_BYTES, encode
from streams.log.memory import MemoryLog
from tests.support.builders import SITE, config, control, interruption, job, spot
from tests.support.daemons import (
    decisions_of_backtest,
    decisions_on_topics,
    live,
    publish,
    records,
    replay_events,
    run_to_the_end,
)

DECADES_H = 24 * 365 * 40
GOOD = [spot(0.1, 0.25), job("a", time=0.5, duration="2h"), job("b", time=2.5)]


def altered(event, **fields):
    return json.dumps(json.loads(encode(event)) | fields, separators=(",", ":")).encode()


def bad_job(**fields):
    return altered(job("bad", time=0.5), **fields)


def bad_control(parameters):
    payload = altered(control(0.5, policy="on-demand"), parameters={"x": "?"})
    return payload.replace(b'"?"', parameters)


BAD = [
    ("jobs", b'{"type":"job","id":"\xff"}', "not valid UTF-8"),
    ("jobs", None, "tombstone"),
    ("jobs", b"[]", "not a JSON object"),
    ("jobs", b"[" * 30_000, "recursion limit"),
    ("jobs", bad_job(note="x" * MAX_EVENT_BYTES), "the limit is 65536"),
    ("jobs", bad_job(type="jobb"), "'jobb' is unknown"),
    ("jobs", bad_job(id="\ud800"), "not valid JSON"),
    ("jobs", bad_job(id="x" * 257), "id: string should have at most 256"),
    ("jobs", bad_job(bid=float("nan")), "bid: input should be a finite number"),
    ("jobs", bad_job(penalty=1e13), "penalty: input should be less than"),
    ("jobs", bad_job(count=-1), "count: input should be greater than"),
    ("jobs", bad_job(count=10**30), "count: input should be less than"),
    ("jobs", bad_job(duration=1e17), "duration: input should be less than"),
    ("jobs", bad_job(time="2025-01-06T00:30:00"), "time: input should have timezone"),
    ("jobs", bad_job(time=1800), "time: write an RFC 3339 time"),
    ("jobs", bad_job(deadline="20250106"), "deadline: write an RFC 3339 time"),
    ("jobs", bad_job(time="0001-01-01T00:00:00+23:59"), "time: input should be greater than"),
    ("jobs", bad_job(time="9999-12-31T23:59:59-23:59"), "time: input should be less than"),
    ("jobs", encode(job("future", time=DECADES_H)), "further than `limits.horizon`"),
    ("jobs", encode(job("past", time=-DECADES_H)), "further than `limits.horizon`"),
    ("jobs", altered(job(time=DECADES_H), type="end"), "the mark is years away"),
    ("jobs", encode(control(0.5, policy="on-demand")), "belongs on topic 'main.control'"),
    ("spot_prices", bad_job(), "belongs on topic 'main.jobs'"),
    ("spot_prices", altered(spot(0.5, 1), price_per_hour=-1), "price_per_hour: input should be"),
    ("spot_prices", encode(spot(DECADES_H, 0.01)), "further than `limits.horizon`"),
    ("power_prices", encode(spot(0.5, 0.01)), "belongs on topic 'main.spot-prices'"),
    ("control", bad_control(b"NaN"), "parameters: numbers must be finite"),
    ("control", bad_control(b"[1e999]"), "parameters: numbers must be finite"),
    ("control", bad_control(b"9" * 400), "parameters: numbers must be finite"),
    ("control", bad_control(b"[" * 150 + b"]" * 150), "parameters: is nested more than"),
    ("control", bad_control(b'"%s"' % (b"x" * 60_000)), "policies.on-demand.x"),
]


async def run_live(log, market, events):
    """Restart in every slot, so that each state has to be recovered."""
    await publish(log, market, *events)
    for hours in range(6):
        async with live(log, market, hours):
            pass


async def run_replayed(log, market, events):
    await replay_events(log, market, events)
    await run_to_the_end(log, market)
    await run_to_the_end(log, market)


async def decided(log, market):
    """Give the decisions about valid jobs, less their ids, which count the others too."""
    streams = (await decisions_on_topics(log, market)).values()
    found = [json.loads(payload) for stream in streams for payload in stream]
    return [record | {"id": None} for record in found if record["reason"] != "invalid"]


both_clocks = pytest.mark.parametrize("run", [run_live, run_replayed])


@both_clocks
async def test_each_bad_record_is_a_dead_letter_with_its_cause_and_changes_nothing(run):
    market, clean, dirty = config(policy="spot-first"), MemoryLog(), MemoryLog()
    bad = [(getattr(market.topics, name), payload, cause) for name, payload, cause in BAD]
    await publish(dirty, market, *[(topic, payload) for topic, payload, _ in bad])
    for log in (clean, dirty):
        await run(log, market, GOOD)

    letters = await records(dirty, market.topics.dead_letters)
    letters.sort(key=lambda letter: (letter["topic"], letter["offset"]))
    bad.sort(key=lambda record: record[0])
    for letter, (topic, payload, cause) in zip(letters, bad, strict=True):
        assert cause in letter["cause"]
        assert (letter["topic"], letter["payload_bytes"]) == (topic, len(payload or b""))
    assert await decided(dirty, market) == await decided(clean, market)
    ledgers = [await records(log, market.topics.ledger) for log in (clean, dirty)]
    assert [r["time"] for r in ledgers[0]] == [r["time"] for r in ledgers[1]]
    assert ledgers[1][-1]["jobs"]["completed"] == 2


@both_clocks
async def test_odd_ids_stay_text_and_collide_with_nothing_in_the_state(run):
    market, log, notice = config(), MemoryLog(), interruption(0.25)
    ids = ["core", "../policy", "null", "a\nb\r\x00\x1b[2J\u2028\x85", "😀" * 256]
    ids.append(encode(notice).decode())
    await run(log, market, [notice, *(job(job_id, time=1.5) for job_id in ids)])
    placements = await records(log, market.topics.placements)
    assert sorted(r["job_id"] for r in placements if r["type"] == "complete") == sorted(ids)
    assert await records(log, market.topics.dead_letters) == []


@both_clocks
async def test_sums_beyond_64_bits_of_nanos_are_stored_and_recovered(run):
    market, log = config({"list_price_per_hour": 1e9, "on_demand_per_hour": 1e8}), MemoryLog()
    jobs = [job(name, time, count=10**6, penalty=1e12) for name, time in [("a", 0.5), ("b", 2.5)]]
    await run(log, market, jobs)
    total = (await records(log, market.topics.ledger))[-1]["total"]
    assert (total["revenue"], total["cost"]["total"]) == (2e15, 2e14)


@both_clocks
async def test_jobs_past_a_limit_are_rejected_at_their_first_boundary(run):
    market, log = (
        config({"max_on_demand": 4, "max_spot": 0}, limits={"max_open_jobs": 1}),
        MemoryLog(),
    )
    await run(
        log,
        market,
        [
            job("wide", 0.1, count=10**6),
            job("long", 0.2, duration="36500d"),
            job("patient", 0.3, deadline=DECADES_H),
            job("surplus", 0.4),
        ],
    )
    placements = await records(log, market.topics.placements)
    assert [(r["job_id"], r["reason"]) for r in placements if r["type"] in "reject complete"] == [
        ("wide", "too_large"),
        ("long", "too_long"),
        ("surplus", "too_many_jobs"),
        ("patient", "done"),
    ]
    assert {r["time"] for r in placements if r["type"] == "reject"} == {"2025-01-06T01:00:00Z"}


async def test_a_far_dated_mark_before_a_replays_first_does_not_set_the_clock():
    market, log = config(), MemoryLog()
    stray = altered(job(time=-DECADES_H), type="watermark")
    await publish(log, market, (market.topics.jobs, stray), (market.topics.control, stray))
    await run_replayed(log, market, GOOD)
    assert await decisions_on_topics(log, market) == decisions_of_backtest(market, GOOD)


SECONDS = config({"reservation": {"term": "1d", "upfront": 10}}, slot="1s", sites={"east": SITE})


@pytest.mark.parametrize("policy", fitting_policies(SECONDS))
async def test_the_largest_legal_jobs_in_one_second_slots_trouble_no_policy(policy):
    market, log = SECONDS.with_policy(policy), MemoryLog()
    most = {"duration": "999000s", "bid": 1e12, "penalty": 1e12}
    await publish(
        log,
        market,
        spot(0, 0.25),
        job("wide", count=10**6, **most),
        job("divisible", count=10**6, divisible=True, **most),
        job("pausing", interruptible=True, max_wait="36500d", **most),
        job("patient", duration="1s", deadline=DECADES_H),
    )
    for second in range(3):
        async with live(log, market, second / 3600):
            pass
    ledger = await records(log, market.topics.ledger)
    assert [r["fallback"] for r in ledger] == [None] * 3
    assert ledger[-1]["jobs"]["submitted"] == 4
    assert ledger[-1]["jobs"]["rejected"] < 4
