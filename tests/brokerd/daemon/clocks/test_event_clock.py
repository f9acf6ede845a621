import asyncio

import pytest

from brokerd.config.advice import fitting_policies
from brokerd.daemon.runtime.setting import Setting
from brokerd.daemon.worker import Worker
from streams.events import Mark, encode
from streams.log.interface import Topic
from streams.log.memory import MemoryLog
from tests.support.builders import at, cancel, config, job
from tests.support.daemons import (
    decisions_of_backtest,
    decisions_on_topics,
    payloads,
    publish,
    records,
    replay_events,
    run_to_the_end,
    until,
)
from tests.support.markets import random_market


@pytest.mark.parametrize("partitions", [1, 3])
@pytest.mark.parametrize("seed", range(3))
async def test_a_replay_leaves_the_backtests_records_under_every_policy(seed, partitions):
    market, events = random_market(seed, sites=True)
    for name in fitting_policies(market):
        chosen, log = market.with_policy(name), MemoryLog()
        await log.ensure_topics([Topic(topic, partitions) for topic in market.topics.inputs])
        await replay_events(log, chosen, events)
        await run_to_the_end(log, chosen)
        expected = decisions_of_backtest(chosen, events)
        assert expected["placements"]
        assert await decisions_on_topics(log, chosen) == expected


async def test_a_paced_replay_under_a_running_daemon_gives_the_same_decisions():
    (market, events), log = random_market(5, policy="spot-first"), MemoryLog()
    daemon = asyncio.create_task(run_to_the_end(log, market))
    await replay_events(log, market, events, speed=400_000)
    await daemon
    assert await decisions_on_topics(log, market) == decisions_of_backtest(market, events)


async def test_a_restart_after_every_few_steps_changes_no_record():
    market, events = random_market(2, policy="lyapunov")
    straight, broken = MemoryLog(), MemoryLog()
    for log in (straight, broken):
        await replay_events(log, market, events)
    await run_to_the_end(straight, market)
    restarts = 0
    while True:
        worker = Worker(market, Setting(broken, "events"))
        task = asyncio.create_task(worker.run())
        await until(lambda w=worker, t=task: t.done() or w.status.steps_by_bucket.total() >= 2)
        await worker.stop(task)
        broken.compact(market.topics.state)
        if not task.cancelled():
            break
        restarts += 1
    assert restarts > 1
    for topic in (market.topics.ledger, market.topics.purchases, market.topics.placements):
        assert await payloads(broken, topic) == await payloads(straight, topic)


async def test_a_finished_replay_is_not_run_again_but_a_later_one_continues_it():
    market, log = config(), MemoryLog()
    await replay_events(log, market, [job("a")])
    await run_to_the_end(log, market)
    first = await payloads(log, market.topics.ledger)
    await run_to_the_end(log, market)
    assert await payloads(log, market.topics.ledger) == first

    await replay_events(log, market, [job("b", time=5)])
    await run_to_the_end(log, market)
    ledger = await records(log, market.topics.ledger)
    assert (ledger[-1]["jobs"]["completed"], ledger[-1]["total"]["profit"]) == (2, 2)


async def test_bad_records_become_dead_letters_and_change_no_decision():
    market, log = config(), MemoryLog()
    jobs = market.topics.jobs
    await publish(
        log,
        market,
        (jobs, b"{not json"),
        (market.topics.spot_prices, encode(job("smuggled"))),
        cancel("far", time=24 * 365 * 40),
        (jobs, encode(Mark(type="watermark", time=at(24 * 365 * 40)))),
    )
    await replay_events(log, market, [job("a")])
    await run_to_the_end(log, market)
    letters = await records(log, market.topics.dead_letters)
    assert [(letter["topic"], letter["offset"], letter["cause"][:31]) for letter in letters] == [
        (jobs, 0, "not valid JSON: key must be a s"),
        (jobs, 1, "time: further than `limits.hori"),
        (jobs, 2, "time: the mark is years away fr"),
        (market.topics.spot_prices, 0, "a job event belongs on topic 'm"),
    ]
    assert letters[0]["payload"] == "{not json"
    assert await decisions_on_topics(log, market) == decisions_of_backtest(market, [job("a")])
