from functools import partial

from brokerd.daemon.audit.recording import Recording, record
from streams.events import encode
from streams.log.memory import MemoryLog
from streams.traces.sorting import Sorter
from tests.support.builders import cancel, config, job
from tests.support.daemons import by_stream, decisions_on_topics, live, publish
from tests.support.markets import random_market
from tests.support.processes import Deployment

CONFIG = """
[instance_types.small]
resources = { cpu = 2 }
list_price_per_hour = 0.2
on_demand_per_hour = 0.15
max_spot = 3
"""


def test_a_recording_backtests_to_the_decisions_on_the_topics(kafka_address, unique_name, tmp_path):
    (tmp_path / "brokerd.toml").write_text(CONFIG)
    deployment = Deployment(tmp_path / "brokerd.toml", kafka_address, unique_name, tmp_path)
    market, trace, saved = deployment.config, tmp_path / "in.jsonl", tmp_path / "saved.jsonl.gz"
    trace.write_bytes(b"\n".join(map(encode, random_market(4)[1])))
    deployment.create_inputs(partitions=2)
    junk = (market.topics.jobs, b"junk"), cancel("far", time=24 * 365 * 30)
    deployment.on_log(lambda log: publish(log, market, *junk))
    deployment.command("replay", trace)
    deployment.command("run", "--clock", "events")
    assert "Left out 2 records" in deployment.command("record", saved).stderr
    deployment.command("backtest", saved, "--decisions", tmp_path / "out.jsonl")
    replayed = by_stream((tmp_path / "out.jsonl").read_bytes().splitlines())
    assert replayed["purchases"]
    assert deployment.on_log(partial(decisions_on_topics, config=market)) == replayed


async def test_what_a_replay_cannot_repeat_is_counted():
    market, log = config(), MemoryLog()
    async with live(log, market, hours=1) as daemon:
        await daemon.send(job("late", time=0.5, duration="9h"))
        await daemon.reach(2)
        await daemon.reach(5)
    assert await record(log, market, Sorter()) == Recording(1, late_events=1, missed_slots=2)
