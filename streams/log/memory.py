"""A log inside the process that behaves as Kafka does. It serves one event loop."""

import asyncio
from bisect import bisect_left
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from streams.log.interface import (
    FencedError,
    Message,
    Partition,
    Record,
    RefusedError,
    Risk,
    Span,
    Topic,
)
from streams.log.limits import (
    MAX_POLL_RECORDS,
    check_first_offsets,
    check_size,
    expired,
    spent_writer,
)
from streams.log.partitioning import missing_partition, partition_number


@dataclass
class _Stored:
    """One partition. Markers and aborted records are the gaps between its records' offsets."""

    records: list[Record] = field(default_factory=list)
    start: int = 0
    next_offset: int = 0
    open_transactions: dict[str, list[Record]] = field(default_factory=dict)

    @property
    def stable_end(self) -> int:
        firsts = (records[0].offset for records in self.open_transactions.values())
        return max(self.start, min(firsts, default=self.next_offset))

    def index(self, offset: int) -> int:
        return bisect_left(self.records, offset, key=lambda record: record.offset)

    def append(self, transactional_id: str, message: Message, timestamp_ms: int | None) -> int:
        record = Record(self.next_offset, message.key, message.value, timestamp_ms)
        self.records.append(record)
        self.open_transactions.setdefault(transactional_id, []).append(record)
        self.next_offset += 1
        return record.offset

    def end_transaction(self, transactional_id: str, *, committed: bool) -> None:
        written = self.open_transactions.pop(transactional_id, None)
        if written is None:
            return
        self.next_offset += 1
        if not committed:
            aborted = {record.offset for record in written}
            first = self.index(written[0].offset)
            self.records[first:] = [r for r in self.records[first:] if r.offset not in aborted]


class MemoryLog:
    """The `Log` interface, and plain methods for what a broker does by itself."""

    def __init__(self) -> None:
        self.timestamp_ms: int | None = None
        """What new records are stamped with. It has no clock, so that runs repeat exactly."""
        self._topics: dict[str, Topic] = {}
        self._stored: dict[Partition, _Stored] = {}
        self._epochs: dict[str, int] = {}
        self._consumed: dict[str, dict[Partition, int]] = {}
        self._groups: dict[str, list[MemoryMembership]] = {}
        self._waiters: list[asyncio.Event] = []

    async def ensure_topics(self, topics: Sequence[Topic], writer_id: str = "brokerd") -> None:
        for topic in topics:
            if topic.name not in self._topics:
                self._topics[topic.name] = topic
                for number in range(topic.partitions):
                    self._stored[Partition(topic.name, number)] = _Stored()
        self._announce_change()

    async def risks(self, topics: Sequence[Topic]) -> list[Risk]:
        """Find none: nothing here expires by itself, and there are no copies to lose."""
        return []

    async def partitions(self, topic: str) -> list[Partition]:
        return [Partition(topic, number) for number in range(self._partition_count(topic))]

    async def spans(self, partitions: Collection[Partition]) -> dict[Partition, Span]:
        found = {partition: self._find(partition) for partition in partitions}
        return {key: Span(stored.start, stored.stable_end) for key, stored in found.items()}

    async def written_ends(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return {partition: self._find(partition).next_offset for partition in partitions}

    async def open_reader(self, positions: Mapping[Partition, int]) -> "MemoryReader":
        return MemoryReader(self, positions)

    async def open_writer(self, transactional_id: str) -> "MemoryWriter":
        return MemoryWriter(self, transactional_id)

    async def join(self, group: str, topics: Collection[str]) -> "MemoryMembership":
        return MemoryMembership(self, group, topics)

    async def close(self) -> None:
        """Keep everything, as a broker does when a client leaves."""

    def consumed(self, group: str) -> dict[Partition, int]:
        """Give the offsets committed for a consumer group."""
        return dict(self._consumed.get(group, {}))

    def add_partition(self, topic: str) -> None:
        """Give a topic one more partition, as an administrator may."""
        count = self._partition_count(topic)
        self._topics[topic] = self._topics[topic]._replace(partitions=count + 1)
        self._stored[Partition(topic, count)] = _Stored()

    def compact(self, topic: str) -> None:
        """Keep each key's last committed record, tombstones too, if the topic is compacted."""
        if not self._topics[topic].compacted:
            return
        for number in range(self._partition_count(topic)):
            stored = self._stored[Partition(topic, number)]
            stable = stored.index(stored.stable_end)
            latest = {record.key: record for record in stored.records[:stable]}
            stored.records[:stable] = sorted(latest.values(), key=lambda record: record.offset)

    def expire(self, partition: Partition, before_offset: int) -> None:
        """Delete the records before an offset, as retention does."""
        stored = self._find(partition)
        stored.start = max(stored.start, min(before_offset, stored.next_offset))
        del stored.records[: stored.index(stored.start)]
        self._announce_change()

    def time_out_transaction(self, transactional_id: str) -> None:
        """Abort this id's open transaction, if it has one, and fence its writer."""
        if any(transactional_id in stored.open_transactions for stored in self._stored.values()):
            self._fence(transactional_id)

    def evict(self, member: "MemoryMembership") -> None:
        """Drop a silent member from its group. It rejoins when it next asks for its share."""
        with suppress(ValueError):
            self._groups[member.group].remove(member)
        self._announce_change()

    def _partition_count(self, topic: str) -> int:
        return self._topics[topic].partitions if topic in self._topics else 0

    def _find(self, partition: Partition) -> _Stored:
        if partition not in self._stored:
            raise missing_partition(partition)
        return self._stored[partition]

    def _fence(self, transactional_id: str) -> int:
        self._end_transaction(transactional_id, committed=False)
        self._epochs[transactional_id] = self._epochs.get(transactional_id, 0) + 1
        return self._epochs[transactional_id]

    def _end_transaction(self, transactional_id: str, *, committed: bool) -> None:
        for stored in self._stored.values():
            stored.end_transaction(transactional_id, committed=committed)
        self._announce_change()

    def _share(self, member: "MemoryMembership") -> frozenset[str]:
        """Deal the topics round the members in the order in which they joined."""
        members = self._groups[member.group]
        wanted = {topic for other in members for topic in other.topics if topic in self._topics}
        shares: dict[MemoryMembership, list[str]] = {other: [] for other in members}
        for topic in sorted(wanted):
            takers = (other for other in members if topic in other.topics)
            shares[min(takers, key=lambda other: len(shares[other]))].append(topic)
        return frozenset(shares.get(member, ()))

    def _announce_change(self) -> None:
        for waiter in self._waiters:
            waiter.set()

    async def _wait_until(self, condition: Callable[[], bool]) -> None:
        changed = asyncio.Event()
        self._waiters.append(changed)
        try:
            while not condition():
                await changed.wait()
                changed.clear()
        finally:
            self._waiters.remove(changed)


class MemoryReader:
    def __init__(self, log: MemoryLog, positions: Mapping[Partition, int]) -> None:
        self._log = log
        self._positions = dict(positions)
        self._stored = {partition: log._find(partition) for partition in positions}

    async def poll(
        self, timeout_s: float, paused: Collection[Partition] = ()
    ) -> dict[Partition, list[Record]]:
        batch: dict[Partition, list[Record]] = {}
        wanted = [partition for partition in self._positions if partition not in paused]

        def fill_batch() -> bool:
            self._check_positions(wanted)
            for partition in wanted:
                if records := self._take(partition, max(1, MAX_POLL_RECORDS // len(wanted))):
                    batch[partition] = records
            return bool(batch)

        # Yield first, so that a loop of polls starves no other task.
        await asyncio.sleep(0)
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await self._log._wait_until(fill_batch)
        return batch

    def position(self, partition: Partition) -> int:
        return self._positions[partition]

    async def close(self) -> None:
        """Do nothing: a reader holds nothing between polls."""

    def _check_positions(self, partitions: list[Partition]) -> None:
        for partition in partitions:
            stored, position = self._stored[partition], self._positions[partition]
            if not stored.start <= position <= stored.next_offset:
                raise expired(partition, position)

    def _take(self, partition: Partition, limit: int) -> list[Record]:
        stored, position = self._stored[partition], self._positions[partition]
        end = max(position, stored.stable_end)
        first, stop = stored.index(position), stored.index(end)
        if stop - first > limit:
            stop = first + limit
            end = stored.records[stop].offset
        self._positions[partition] = end
        return stored.records[first:stop]


class MemoryWriter:
    """Commits in small steps, so that a subclass can fail between any two.

    Making one fences the id's earlier writers. A commit that fails, like a process that dies,
    leaves its transaction open until the id is fenced or the transaction times out.
    """

    def __init__(self, log: MemoryLog, transactional_id: str) -> None:
        self._log = log
        self._id = transactional_id
        self._epoch = log._fence(transactional_id)
        self._usable = True
        self._consumed: dict[Partition, int] = {}

    async def commit(
        self,
        messages: Sequence[Message],
        consumed: Mapping[Partition, int] | None = None,
        expected_offsets: Mapping[Partition, int] | None = None,
    ) -> dict[Partition, int]:
        if not self._usable:
            raise spent_writer(self._id)
        if not messages and not consumed:
            return {}
        self._usable = False
        first_offsets: dict[Partition, int] = {}
        await self.begin()
        for message in messages:
            first_offsets.setdefault(*await self.send(message))
        check_first_offsets(first_offsets, expected_offsets)
        if consumed:
            await self.send_offsets(consumed)
        await self.end()
        self._usable = True
        return first_offsets

    async def begin(self) -> None:
        """Start a transaction."""
        await asyncio.sleep(0)
        self._consumed = {}

    async def send(self, message: Message) -> tuple[Partition, int]:
        """Append one record to the open transaction, and tell where it went."""
        self._check_epoch()
        check_size(message)
        number = partition_number(message, self._log._partition_count(message.topic))
        if message.key is None and self._log._topics[message.topic].compacted:
            raise RefusedError(f"topic {message.topic!r} is compacted; give each record a key")
        partition = Partition(message.topic, number)
        stored = self._log._find(partition)
        return partition, stored.append(self._id, message, self._log.timestamp_ms)

    async def send_offsets(self, consumed: Mapping[Partition, int]) -> None:
        """Add the consumer group's offsets to the open transaction."""
        self._check_epoch()
        self._consumed = dict(consumed)

    async def end(self) -> None:
        """Commit the open transaction."""
        self._check_epoch()
        self._log._consumed.setdefault(self._id, {}).update(self._consumed)
        self._log._end_transaction(self._id, committed=True)

    async def close(self) -> None:
        self._usable = False

    def _check_epoch(self) -> None:
        if self._epoch != self._log._epochs[self._id]:
            raise FencedError(
                f"a newer writer holds transactional id {self._id!r}, or its transaction timed out"
            )


class MemoryMembership:
    def __init__(self, log: MemoryLog, group: str, topics: Collection[str]) -> None:
        self.group = group
        self.topics = frozenset(topics)
        self._log = log
        self._reported: frozenset[str] | None = None
        self._enter()

    async def next_assignment(self) -> frozenset[str]:
        self._enter()
        await self._log._wait_until(lambda: self._log._share(self) != self._reported)
        self._reported = self._log._share(self)
        return self._reported

    async def close(self) -> None:
        self._log.evict(self)

    def _enter(self) -> None:
        members = self._log._groups.setdefault(self.group, [])
        if self not in members:
            members.append(self)
            self._log._announce_change()
