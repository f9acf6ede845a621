"""Input that has been fetched but not yet taken into a step."""

import asyncio
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

from brokerd.config import Config
from brokerd.daemon.inputs.entries import Entry, decode_records
from brokerd.daemon.runtime.host import Host
from streams.events import Mark
from streams.log.interface import Partition, Reader, Record

# Shared among a market's partitions. Beyond either, fetching pauses until a step makes room.
_MAX_RECORDS = 100_000
_MAX_BYTES = 128 * 1024 * 1024
# A fetch is limited in compressed bytes, so it may bring any number of records.
_DECODE_RECORDS = 10_000
_IDLE_POLL_S = 1.0
# A poll of idle partitions must end soon, so that a paused one resumes without a stall.
_BUSY_POLL_S = 0.01


@dataclass
class Lane:
    """What has been fetched from one input partition, and not yet taken into a step."""

    fetched: int
    entries: deque[Entry] = field(default_factory=deque)
    marks: deque[tuple[int, Mark]] = field(default_factory=deque)
    undecoded: deque[Record] = field(default_factory=deque)
    """The rest of a large fetch, from `fetched` on. Decoding would multiply its size."""
    size_bytes: int = 0
    must_grow: bool = False
    """The clock needs this partition's next mark, even if the lane is full."""

    @property
    def next_offset(self) -> int:
        return self.entries[0].offset if self.entries else self.fetched


class Inbox:
    def __init__(self, config: Config, positions: Mapping[Partition, int]) -> None:
        self.lanes = {partition: Lane(offset) for partition, offset in positions.items()}
        self.changed = asyncio.Event()
        self._config = config

    def is_full(self, lane: Lane) -> bool:
        lanes = len(self.lanes)
        return len(lane.entries) * lanes >= _MAX_RECORDS or lane.size_bytes * lanes >= _MAX_BYTES

    def wants_more(self, lane: Lane) -> bool:
        return lane.must_grow or not self.is_full(lane)

    async def fill(self, reader: Reader, host: Host) -> None:
        """Fetch for as long as the task lives."""
        while True:
            batch = await self._next_records(reader)
            decoded = await host.compute(partial(self._decode, batch)) if batch else {}
            for partition, lane in self.lanes.items():
                for entry in decoded.get(partition, ()):
                    lane.entries.append(entry)
                    lane.size_bytes += len(entry.payload or b"")
                    if type(entry.content) is Mark:
                        lane.marks.append((entry.offset, entry.content))
                        lane.must_grow = False
                position = (
                    lane.undecoded[0].offset if lane.undecoded else reader.position(partition)
                )
                if lane.fetched != position:
                    lane.fetched = position
                    self.changed.set()

    def take(self, until: Mapping[Partition, int]) -> list[Entry]:
        """Remove and return each partition's entries before an offset."""
        taken = []
        for partition, lane in self.lanes.items():
            end = until[partition]
            while lane.entries and lane.entries[0].offset < end:
                taken.append(entry := lane.entries.popleft())
                lane.size_bytes -= len(entry.payload or b"")
            while lane.marks and lane.marks[0][0] < end:
                lane.marks.popleft()
        return taken

    async def _next_records(self, reader: Reader) -> dict[Partition, list[Record]]:
        """Give some records for each lane that has room, fetching only for those that ran out."""
        lanes = self.lanes
        wanted = {p: lane for p, lane in lanes.items() if self.wants_more(lane)}
        paused = [p for p, lane in lanes.items() if p not in wanted or lane.undecoded]
        batch = await reader.poll(_BUSY_POLL_S if paused else _IDLE_POLL_S, paused)
        for partition, records in batch.items():
            lanes[partition].undecoded += records
        return {
            partition: [lane.undecoded.popleft() for _ in range(count)]
            for partition, lane in wanted.items()
            if (count := min(len(lane.undecoded), _DECODE_RECORDS))
        }

    def _decode(self, batch: Mapping[Partition, list[Record]]) -> dict[Partition, list[Entry]]:
        return {p: decode_records(self._config, p, records) for p, records in batch.items()}
