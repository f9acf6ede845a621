"""A market's past steps and their input, as its ledger describes them. For audits and shadows."""

from collections import deque
from typing import Literal, NotRequired, TypedDict

from brokerd.config import Config
from brokerd.daemon.inputs.entries import Entry, decode_records
from brokerd.daemon.topics import offsets
from brokerd.daemon.topics.partitions import place_of
from brokerd.engine import Step
from streams.log.interface import ExpiredError, Log, Partition, Reader, Record
from streams.times import parse_time

# The records are known to exist, so only a range that ends in markers waits at all.
_POLL_S = 0.02


class PastStep(TypedDict):
    """What is read of a ledger record that any version of the rules may have written."""

    type: Literal["slot", "interim"]
    market: str
    time: str
    clock: Literal["wall", "events"]
    missed: bool
    input_ended: bool
    offsets: dict[str, list[int]]
    from_offsets: NotRequired[dict[str, list[int]]]
    finished: NotRequired[dict[str, float]]


def step_of(ledger: PastStep) -> Step:
    time_s, interim = parse_time(ledger["time"]), ledger["type"] == "interim"
    return Step(
        time_s if interim else int(time_s),
        interim=interim,
        live=ledger["clock"] == "wall",
        missed=ledger["missed"],
        input_ended=ledger["input_ended"],
        offsets=ledger["offsets"],
    )


class StepInput:
    """Reads what each step took in. Give it the ledger's records in order."""

    def __init__(self, log: Log, read_to: dict[Partition, int]) -> None:
        self._log = log
        self._read_to = read_to
        self._open: dict[Partition, tuple[Reader, deque[Record]]] = {}

    async def of(self, ledger: PastStep, config: Config) -> list[Entry]:
        """Raise `ExpiredError` if any of it is gone."""
        for partition, offset in offsets.from_record(ledger.get("from_offsets", {})).items():
            if self._read_to.get(partition) != offset:
                self._read_to[partition] = offset
                if stale := self._open.pop(partition, None):
                    await stale[0].close()
        entries = []
        for partition, end in offsets.from_record(ledger["offsets"]).items():
            if (start := self._read_to.get(partition, 0)) < end:
                records = await self._read(partition, start, end)
                entries += decode_records(config, partition, records)
            self._read_to[partition] = end
        return entries

    async def close(self) -> None:
        while self._open:
            await self._open.popitem()[1][0].close()

    async def _read(self, partition: Partition, start: int, end: int) -> list[Record]:
        if partition not in self._open:
            await self._check_retained(partition, start, end)
            self._open[partition] = await self._log.open_reader({partition: start}), deque()
        reader, ahead = self._open[partition]
        while (position := reader.position(partition)) < end:
            ahead += (await reader.poll(_POLL_S)).get(partition, ())
            if reader.position(partition) == position:
                await self._check_retained(partition, position, end)
        records = []
        while ahead and ahead[0].offset < end:
            records.append(ahead.popleft())
        return records

    async def _check_retained(self, partition: Partition, start: int, end: int) -> None:
        span = (await self._log.spans([partition]))[partition]
        place = place_of(partition)
        if start < span.start:
            raise ExpiredError(f"{place} has expired before offset {span.start}")
        if end > span.end:
            raise ExpiredError(f"{place} no longer reaches offset {end}")
