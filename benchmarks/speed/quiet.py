"""What a slot without events or jobs costs, in the market that `brokerd init` writes.

The daemon runs an empty day on the in-process log. The time is its CPU time, and the bytes are the
keys and values of the records that it wrote.
"""

import asyncio
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.speed import Row
from benchmarks.speed.workload import BROKERD, run_measured
from brokerd.config import load_config
from brokerd.daemon.runtime.setting import Setting
from brokerd.daemon.worker import Worker
from streams.events import SpotPrice, stamp
from streams.log.memory import MemoryLog
from streams.log.reading import read_range
from streams.replay import replay

_START = datetime(2025, 1, 6, tzinfo=UTC)


def measure():
    with TemporaryDirectory() as folder:
        path = Path(folder, "brokerd.toml")
        run_measured([*BROKERD, "init", "--config", path])
        config = load_config(path)
    for policy in ("lyapunov", "portfolio"):
        yield asyncio.run(_empty_day(config.with_policy(policy)))


async def _empty_day(config):
    log, topics, name = MemoryLog(), config.topics, next(iter(config.instance_types))
    ends = (
        SpotPrice(time=time, instance_type=name, zone="a", price_per_hour=0.05)
        for time in (_START, _START + timedelta(days=1))
    )
    await replay(log, topics, config.slot_s, map(stamp, ends))
    began_s = time.process_time()
    await Worker(config, Setting(log, "events")).run()
    took_s = time.process_time() - began_s
    ledger, state = [await _sizes(log, topic) for topic in (topics.ledger, topics.state)]
    slots = len(ledger)
    written = f"{sum(ledger) / slots:,.0f} bytes of ledger and {sum(state) / slots:,.0f} of state"
    return Row(config.policy, f"{1000 * took_s / slots:.2f} ms, {written}")


async def _sizes(log, topic):
    ((partition, span),) = (await log.spans(await log.partitions(topic))).items()
    return [len(r.key) + len(r.value or b"") async for r in read_range(log, partition, *span)]
