"""The daemon on Apache Kafka, beside programs that only move the same records.

The bare loop reads the same input and, in as many transactions, sends the very bytes that the
daemon wrote, less any state that Kafka has compacted since. It runs twice: as aiokafka comes, with
`send` for each record; and tuned, with its low-level batch API and a short pause before a retry.
Kafka turns down some batches that follow a commit closely, and each then costs the first loop a
tenth of a second.
If Quix Streams is installed, it sends those bytes too: as it comes, and in as many transactions.
"""

import asyncio
import json
import logging
import os
import subprocess
import time
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import uuid4

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from benchmarks.speed import Row, verdict
from benchmarks.speed.workload import BROKERD, run_measured, write_market
from brokerd.config import load_config
from deploy.kafka.node import HOST, Node, free_port, lone_settings
from streams.log.interface import Topic
from streams.log.kafka import KafkaLog
from streams.log.reading import closing, read_range

JOBS = 200_000


def measure():
    logging.getLogger("aiokafka").setLevel(logging.ERROR)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        address = os.environ.get("BROKERD_TEST_KAFKA") or _start_kafka(folder, stack)
        variables = {
            "BROKERD_KAFKA__BOOTSTRAP_SERVERS": address,
            "BROKERD_MARKET": f"speed-{uuid4().hex[:8]}",
            "BROKERD_HTTP__LISTEN": "127.0.0.1:0",
        }
        path, trace = write_market(folder, JOBS)
        config = load_config(path, variables)
        replay = [*BROKERD, "replay", "--config", path, trace]
        subprocess.run(replay, env=os.environ | variables, check=True, capture_output=True)
        command = [*BROKERD, "run", "--config", path, "--clock", "events", "--log-level", "error"]
        daemon = run_measured(command, variables)
        written = asyncio.run(_read(config))
        inputs = len(written.pop(config.topics.jobs))
        steps = [json.loads(record.value)["offsets"] for record in written[config.topics.ledger]]
        bare_s = asyncio.run(_bare_loop(config, steps, written, _send_each))
        batched_s = asyncio.run(
            _bare_loop(config, steps, written, _send_batches, retry_backoff_ms=3)
        )
        quix_s = (
            _quix(config, inputs, written, len(steps), folder) if find_spec("quixstreams") else {}
        )
    records = [record for each in written.values() for record in each]
    megabytes = sum(len(record.value or b"") for record in records) / 1e6
    yield Row("written", f"{len(records):,} records, {megabytes:.0f} MB, {len(steps)} transactions")
    yield Row("bare loop; tuned", f"{bare_s:.1f} s; {batched_s:.1f} s")
    yield Row(
        "brokerd run, start-up included",
        f"{daemon.wall_s:.1f} s, {JOBS / daemon.wall_s:,.0f} jobs/s",
    )
    yield Row("its CPU and peak memory", f"{daemon.cpu_s:.1f} s, {daemon.peak_bytes / 1e6:.0f} MB")
    share = bare_s / daemon.wall_s
    yield Row("share of the bare rate", f"{share:.2f}", "at least 0.5", verdict(share >= 0.5))
    yield Row("share of the tuned loop's rate", f"{batched_s / daemon.wall_s:.2f}")
    for name, took_s in quix_s.items():
        yield Row(
            f"Quix Streams, {name}", f"{took_s:.1f} s: {took_s / daemon.wall_s:.2f} of our time"
        )
    if not quix_s:
        yield Row("Quix Streams", "not run: pip install '.[benchmarks]'")


def _start_kafka(folder, stack):
    port = free_port()
    node = Node(folder / "kafka", lone_settings(port, free_port()))
    stack.callback(node.kill)
    node.start()
    return f"{HOST}:{port}"


def _quix(config, inputs, written, transactions, folder):
    from benchmarks.speed.quix import seconds_to_write

    # Each topic's records are spread evenly over the run, as the daemon's were.
    spread = sorted(
        (number / len(records), f"{topic}.bare", record)
        for topic, records in written.items()
        for number, record in enumerate(records)
    )
    outputs = [(topic, record) for _, topic, record in spread]
    source = config.kafka.bootstrap_servers, config.topics.jobs, inputs
    return {
        "as it comes": seconds_to_write(*source, outputs, folder),
        "as many transactions": seconds_to_write(*source, outputs, folder, inputs // transactions),
    }


async def _read(config):
    """Read the jobs and all that the daemon wrote, and make topics for the others to write to."""
    names = [name for _, name in config.topics if name not in config.topics.inputs]
    async with closing(KafkaLog(config.kafka)) as log:
        await log.ensure_topics([Topic(f"{name}.bare") for name in names])
        spans = await log.spans(
            [(await log.partitions(name))[0] for name in [*names, config.topics.jobs]]
        )
        return {p.topic: [r async for r in read_range(log, p, *span)] for p, span in spans.items()}


async def _bare_loop(config, steps, written, send, **tuning):
    address, group = config.kafka.bootstrap_servers, f"{config.market}.bare"
    consumer = AIOKafkaConsumer(
        bootstrap_servers=address, isolation_level="read_committed", auto_offset_reset="earliest"
    )
    producer = AIOKafkaProducer(
        bootstrap_servers=address, transactional_id=group, max_batch_size=512 * 1024, **tuning
    )
    began_s = time.perf_counter()
    async with consumer, producer:
        partitions = [TopicPartition(name, 0) for name in config.topics.inputs]
        consumer.assign(partitions)
        read_to = dict.fromkeys(partitions, 0)
        for number, offsets in enumerate(steps):
            until = {partition: offsets[partition.topic][0] for partition in partitions}
            while any(read_to[partition] < until[partition] for partition in partitions):
                for partition, records in (await consumer.getmany(timeout_ms=1000)).items():
                    read_to[partition] = records[-1].offset + 1
            async with producer.transaction():
                sent = []
                for topic, records in written.items():
                    first, end = (len(records) * n // len(steps) for n in (number, number + 1))
                    sent += await send(producer, f"{topic}.bare", records[first:end])
                await producer.send_offsets_to_transaction(until, group)
            assert all(future.result() for future in sent)
    return time.perf_counter() - began_s


async def _send_each(producer, topic, records):
    return [await producer.send(topic, record.value, record.key, 0) for record in records]


async def _send_batches(producer, topic, records):
    batches = []
    for record in records:
        fields = {"key": record.key, "value": record.value, "timestamp": None}
        while not batches or batches[-1].append(**fields) is None:
            batches.append(producer.create_batch())
    return [await producer.send_batch(batch, topic, partition=0) for batch in batches]
