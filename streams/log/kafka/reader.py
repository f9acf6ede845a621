"""Reading committed records, one round of fetches at a time.

aiokafka's consumer fetches in the background, where it hides a dead broker, throws away what it
fetched for a paused partition, and makes a resumed one wait behind an idle fetch. Here nothing is
in flight between polls.
"""

import asyncio
from collections.abc import Collection, Mapping
from functools import partial

from aiokafka import errors
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord
from aiokafka.record.memory_records import MemoryRecords

from streams.log.interface import Partition, Record, Right
from streams.log.kafka.cluster import READ_COMMITTED, Cluster
from streams.log.kafka.failures import check
from streams.log.limits import MAX_RECORD_BYTES, expired

# A round ends when every leader has answered, so an idle one can delay records by this much.
_FETCH_WAIT_S = 0.05
# Not every broker holds an empty fetch for that long, and an idle reader must not spin.
_IDLE_ROUND_S = 0.01
_FETCH_BYTES = 8 * MAX_RECORD_BYTES


class KafkaReader:
    def __init__(self, cluster: Cluster, positions: Mapping[Partition, int]) -> None:
        self._cluster = cluster
        self._positions = dict(positions)

    async def poll(
        self, timeout_s: float, paused: Collection[Partition] = ()
    ) -> dict[Partition, list[Record]]:
        """Read on. While the broker is away this outlasts `timeout_s`, so as not to look idle."""
        clock = asyncio.get_running_loop().time
        give_up_at = clock() + timeout_s
        wanted = [partition for partition in self._positions if partition not in paused]
        if not wanted:
            await asyncio.sleep(timeout_s)
            return {}
        wait_s = 0.0
        while True:
            began_at, before = clock(), dict(self._positions)
            batch = await self._cluster.call("read records", partial(self._fetch, wanted, wait_s))
            wait_s = min(_FETCH_WAIT_S, give_up_at - clock())
            if batch or wait_s <= 0:
                return batch
            if self._positions == before:
                await asyncio.sleep(min(began_at + _IDLE_ROUND_S, give_up_at) - clock())

    def position(self, partition: Partition) -> int:
        return self._positions[partition]

    async def close(self) -> None:
        await self._cluster.close()

    async def _fetch(self, wanted: list[Partition], wait_s: float) -> dict[Partition, list[Record]]:
        answers = await self._cluster.ask_leaders(
            {p: (self._positions[p], MAX_RECORD_BYTES) for p in self._positions if p in wanted},
            partial(FetchRequest, round(wait_s * 1000), 1, _FETCH_BYTES, READ_COMMITTED),
        )
        batch, reached = {}, {}
        for partition, (error_code, *fields, data) in answers.items():
            position = self._positions[partition]
            if error_code == errors.OffsetOutOfRangeError.errno:
                raise expired(partition, position)
            check(error_code, partition, Right("Read", "topic", partition.topic))
            # The one list among the fields, whose place depends on the protocol's version.
            aborted = next((field for field in fields if isinstance(field, list)), [])
            records, reached[partition] = committed_records(data or b"", aborted, position)
            if records:
                batch[partition] = records
        # Positions move only once nothing can fail. Those served go to the back of the queue,
        # since a broker fills its response in the order of the request.
        for partition in batch:
            del self._positions[partition]
        self._positions |= reached
        return batch


def committed_records(
    data: bytes, aborted: list[tuple[int, int]], position: int
) -> tuple[list[Record], int]:
    """Unpack fetched batches from a position on, and tell the position after them.

    `aborted` holds the producer id and the first offset of each aborted transaction among them.
    """
    upcoming = sorted(aborted, key=lambda transaction: transaction[1], reverse=True)
    aborting: set[int] = set()
    records: list[Record] = []
    batches = MemoryRecords(data)
    while batches.has_next():
        batch = batches.next_batch()
        if not batch.validate_crc():
            raise errors.CorruptRecordException(f"bad checksum after offset {position}")
        while upcoming and upcoming[-1][1] < batch.next_offset:
            aborting.add(upcoming.pop()[0])
        if batch.is_control_batch:
            # Compaction can leave a marker's batch empty.
            if any(ControlRecord.parse(marker.key) == ABORT_MARKER for marker in batch):
                aborting.discard(batch.producer_id)
        elif not (batch.is_transactional and batch.producer_id in aborting):
            records += [
                Record(r.offset, r.key, r.value, r.timestamp) for r in batch if r.offset >= position
            ]
        position = max(position, batch.next_offset)
    return records, position
