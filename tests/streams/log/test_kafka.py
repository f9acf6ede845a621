"""What only the Kafka form meets: other clients, refusals, and a broker that goes away."""

import asyncio
import itertools
import time
from contextlib import nullcontext

import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from streams.log.interface import Message, Partition, RefusedError, Topic, UnavailableError
from streams.log.kafka import KafkaLog
from streams.log.settings import KafkaSettings
from tests.streams.log.steps import PATIENCE_S, read_values, share_of_size
from tests.support.broker import frozen


@pytest.fixture
async def log(kafka_address, closing, unique_name):
    log = closing(KafkaLog(KafkaSettings(bootstrap_servers=kafka_address)))
    await log.ensure_topics([Topic(unique_name)])
    return log


@pytest.mark.parametrize("codec", ["gzip", "snappy", "lz4", "zstd"])
async def test_compressed_records_are_read(log, kafka_address, unique_name, codec):
    value = b"spot" * 500
    async with AIOKafkaProducer(bootstrap_servers=kafka_address, compression_type=codec) as other:
        await other.send_and_wait(unique_name, value)
    assert await read_values(log, Partition(unique_name, 0), 1) == [value]


async def test_other_clients_see_fresh_timestamps_and_committed_offsets(
    log, kafka_address, closing, unique_name
):
    before_ms = int(time.time() * 1000)
    writer = closing(await log.open_writer(unique_name))
    await writer.commit([Message(unique_name, b"k", b"v")], {Partition(unique_name, 0): 0})
    async with AIOKafkaConsumer(
        bootstrap_servers=kafka_address,
        group_id=unique_name,
        enable_auto_commit=False,
        isolation_level="read_committed",
    ) as other:
        other.assign([TopicPartition(unique_name, 0)])
        record = await asyncio.wait_for(other.getone(), PATIENCE_S)
        assert await other.committed(TopicPartition(unique_name, 0)) == 0
    assert record.timestamp >= before_ms


async def test_topic_that_cannot_be_created_is_refused(kafka_address, closing, unique_name):
    log = closing(KafkaLog(KafkaSettings(bootstrap_servers=kafka_address, replication_factor=999)))
    with pytest.raises(RefusedError, match=r"lower kafka\.replication_factor"):
        await log.ensure_topics([Topic(unique_name)])


async def test_compacted_topic_rolls_its_segments(log, kafka_address, closing, unique_name):
    name = f"{unique_name}.state"
    await log.ensure_topics([Topic(name, compacted=True)])
    admin = closing(AIOKafkaAdminClient(bootstrap_servers=kafka_address))
    await admin.start()
    [response] = await admin.describe_configs([ConfigResource(ConfigResourceType.TOPIC, name)])
    config = {row[0]: row[1] for row in response.resources[0][-1]}
    assert (config["cleanup.policy"], config["segment.ms"]) == ("compact", "600000")


async def test_connecting_can_be_cancelled_at_any_step(kafka_address, closing, unique_name):
    for steps in itertools.count(1):
        log = KafkaLog(KafkaSettings(bootstrap_servers=kafka_address))
        asking = asyncio.create_task(log.partitions(unique_name))
        for _ in range(steps + steps * steps // 10):
            await asyncio.sleep(0)
        asking.cancel()
        await asyncio.wait([asking])
        await log.close()
        if not asking.cancelled():
            break
    assert asking.result() == []


@pytest.mark.parametrize("outage", ["stopped", "frozen"])
async def test_every_call_fails_in_an_outage_and_works_after_it(own_broker, closing, outage):
    settings = KafkaSettings(bootstrap_servers=own_broker.address, timeout=1.5)
    log, jobs = closing(KafkaLog(settings)), Partition("jobs", 0)
    await log.ensure_topics([Topic("jobs")])
    writer = await log.open_writer("writer")
    await writer.commit([Message("jobs", None, b"before")])
    # The commit is answered before its marker is written, so the end is not known yet.
    reader = closing(await log.open_reader({jobs: 0}))
    assert [record.value for record in (await reader.poll(PATIENCE_S))[jobs]] == [b"before"]
    member = await log.join("group", ["jobs"])
    await share_of_size(member, 1)

    with frozen(own_broker.process) if outage == "frozen" else nullcontext(own_broker.stop()):
        async with asyncio.timeout(PATIENCE_S):
            failures = await asyncio.gather(
                writer.commit([Message("jobs", None, bytes(400_000))] * 3, {jobs: 1}),
                reader.poll(0),
                log.spans([jobs]),
                log.ensure_topics([Topic("more")]),
                log.open_writer("another"),
                closing(KafkaLog(settings)).partitions("jobs"),
                return_exceptions=True,
            )
            await asyncio.gather(writer.close(), member.close())
    assert [type(failure) for failure in failures] == [UnavailableError] * 6
    assert all(own_broker.address in str(failure) for failure in failures)

    if outage == "stopped":
        own_broker.start()
    await closing(await log.open_writer("writer")).commit([Message("jobs", None, b"after")])
    assert await read_values(log, jobs, 2) == [b"before", b"after"]
    assert [record.value for record in (await reader.poll(PATIENCE_S))[jobs]] == [b"after"]
