"""What both forms of the log promise."""

import asyncio
from unittest.mock import ANY

import pytest
from aiokafka import AIOKafkaProducer
from aiokafka.partitioner import DefaultPartitioner

from streams.log.interface import (
    ExpiredError,
    FencedError,
    LogError,
    Message,
    Partition,
    Record,
    RefusedError,
    Span,
    Topic,
)
from streams.log.kafka import KafkaLog
from streams.log.memory import MemoryLog
from streams.log.settings import KafkaSettings
from tests.streams.log.steps import PATIENCE_S, read_values, share_of_size


@pytest.fixture(params=["memory", pytest.param("kafka", marks=pytest.mark.wire)])
def address(request):
    return request.getfixturevalue("kafka_address") if request.param == "kafka" else None


@pytest.fixture
def log(address, closing):
    return closing(KafkaLog(KafkaSettings(bootstrap_servers=address)) if address else MemoryLog())


@pytest.fixture
async def parts(log, unique_name):
    await log.ensure_topics([Topic(unique_name, 3)])
    return await log.partitions(unique_name)


@pytest.fixture
async def writer(log, parts, closing, unique_name):
    return closing(await log.open_writer(unique_name))


def to(partition, value):
    return Message(partition.topic, None, value, partition.number)


async def test_existing_topic_is_left_as_it_is(log, parts, unique_name):
    await log.ensure_topics([Topic(unique_name, 5)])
    assert await log.partitions(unique_name) == [Partition(unique_name, n) for n in range(3)]
    assert await log.spans(parts) == dict.fromkeys(parts, Span(0, 0))


async def test_missing_topic_is_refused_and_not_created(log, writer, closing, unique_name):
    absent = Partition(f"{unique_name}.absent", 0)
    member = closing(await log.join(unique_name, [unique_name, absent.topic]))
    assert await share_of_size(member, 1) == {unique_name}
    assert await log.partitions(absent.topic) == []
    for call in (
        log.spans([absent]),
        log.open_reader({absent: 0}),
        writer.commit([to(absent, b"")]),
    ):
        with pytest.raises(RefusedError, match=absent.topic):
            await call
    assert await log.partitions(absent.topic) == []


async def test_markers_take_up_offsets_and_position_passes_them(log, parts, writer, closing):
    a, b, _ = parts
    assert await writer.commit([to(a, b"1"), to(b, b"2"), to(a, None)]) == {a: 0, b: 0}
    assert await writer.commit([to(a, b"3")], consumed={b: 1}) == {a: 3}
    reader = closing(await log.open_reader({a: 1}))
    records = []
    async with asyncio.timeout(PATIENCE_S):
        while reader.position(a) < 5:
            records += (await reader.poll(0.01)).get(a, [])
    assert records == [Record(1, None, None, ANY), Record(3, None, b"3", ANY)]
    assert await log.spans([a]) == {a: Span(0, 5)}
    assert await reader.poll(0.01) == {}


async def test_keys_go_where_kafka_clients_put_them(log, parts, writer, unique_name):
    keys = [bytes(range(200, 200 + size)) for size in range(30)]
    await writer.commit([Message(unique_name, key, key) for key in keys])
    for partition in parts:
        expected = [k for k in keys if DefaultPartitioner()(k, [0, 1, 2], []) == partition.number]
        assert await read_values(log, partition, len(expected)) == expected


async def test_commit_of_many_batches_keeps_its_order(log, parts, writer):
    values = [b"%0100d" % number for number in range(25_000)] + [bytes(1_048_000), b"last"]
    assert await writer.commit([to(parts[0], value) for value in values]) == {parts[0]: 0}
    assert await read_values(log, parts[0], len(values)) == values


async def test_oversized_record_fails_the_whole_commit(log, parts, writer, closing, unique_name):
    a = parts[0]
    with pytest.raises(RefusedError, match="split it"):
        await writer.commit([to(a, b"lost"), to(a, bytes(1 << 20))])
    with pytest.raises(LogError, match="open another"):
        await writer.commit([to(a, b"lost")])
    await closing(await log.open_writer(unique_name)).commit([to(a, b"kept")])
    assert await read_values(log, a, 1) == [b"kept"]


@pytest.mark.parametrize("offsets_only", [False, True])
async def test_newer_writer_fences_the_older(
    log, parts, writer, closing, unique_name, offsets_only
):
    a = parts[0]
    await writer.commit([to(a, b"old")])
    newer = closing(await log.open_writer(unique_name))
    with pytest.raises(FencedError):
        await writer.commit([] if offsets_only else [to(p, b"zombie") for p in parts], {a: 1})
    await newer.commit([to(a, b"new")])
    assert await read_values(log, a, 2) == [b"old", b"new"]


async def test_open_transaction_holds_readers_back_until_fenced(
    log, address, parts, writer, closing, unique_name
):
    a, dying_id = parts[0], f"{unique_name}.dying"
    if address:
        dying = AIOKafkaProducer(bootstrap_servers=address, transactional_id=dying_id)
        await dying.start()
        await dying.begin_transaction()
        await dying.send_and_wait(a.topic, b"aborted", partition=a.number)
        await dying.stop()
    else:
        await (await log.open_writer(dying_id)).send(to(a, b"aborted"))
    await writer.commit([to(a, b"held")])
    assert await log.spans([a]) == {a: Span(0, 0)}
    assert await closing(await log.open_reader({a: 0})).poll(0.01) == {}

    successor = closing(await log.open_writer(dying_id))
    assert await successor.commit([to(a, b"later")]) == {a: 4}
    assert await read_values(log, a, 2) == [b"held", b"later"]
    assert await read_values(log, a, 1, start=4) == [b"later"]


async def test_nothing_is_committed_on_top_of_unread_records(log, parts, writer, closing):
    a, b, _ = parts
    await writer.commit([to(a, b"unread")], expected_offsets={a: 0})
    with pytest.raises(LogError, match="goes on to offset 2, but was read only to 0"):
        await writer.commit([to(b, b"stale"), to(a, b"stale")], expected_offsets={a: 0})
    assert (await log.spans([b]), await log.written_ends([b])) == ({b: Span(0, 0)}, {b: 1})
    await closing(await log.open_writer(a.topic)).commit([to(b, b"fresh")])
    assert await read_values(log, b, 1) == [b"fresh"]


async def test_paused_partition_waits_and_resumes_at_once(log, parts, writer, closing):
    a, b, _ = parts
    await writer.commit([to(a, b"a")])
    await read_values(log, a, 1)
    reader = closing(await log.open_reader({a: 0, b: 0}))
    assert await reader.poll(0.01, paused=[a]) == await reader.poll(0, paused=[a, b]) == {}
    assert reader.position(a) == 0
    assert await reader.poll(0) == {a: [Record(0, None, b"a", ANY)]}


async def test_waiting_poll_returns_when_records_come(log, parts, writer, closing):
    reader = closing(await log.open_reader(dict.fromkeys(parts, 0)))
    polling = asyncio.create_task(reader.poll(10 * PATIENCE_S))
    await writer.commit([to(parts[2], b"x")])
    assert await asyncio.wait_for(polling, PATIENCE_S) == {parts[2]: [Record(0, None, b"x", ANY)]}


async def test_offset_beyond_the_end_is_not_reset(log, parts, closing):
    reader = closing(await log.open_reader({parts[0]: 7}))
    with pytest.raises(ExpiredError, match="offset 7"):
        await reader.poll(1)


async def test_members_share_topics_evenly_and_take_over(log, closing, unique_name):
    names = {f"{unique_name}.{number}" for number in range(4)}
    await log.ensure_topics([Topic(name, 2) for name in names])
    first = closing(await log.join(unique_name, names))
    assert await share_of_size(first, 4) == names
    second = closing(await log.join(unique_name, names))
    assert await share_of_size(first, 2) | await share_of_size(second, 2) == names
    await second.close()
    assert await share_of_size(first, 4) == names
