"""A market's state in its compacted topic: a snapshot, then each step's changes.

Together they are JSON Lines, cut into the records `part/0`, `part/1`, … The record `head` ends
every transaction and says how many parts count and where the first one lies. A new snapshot
starts again at `part/0`, so recovery reads a few times the state's size, compacted or not.
Each day of market time begins with a snapshot, so nothing older than a day is needed.
"""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from typing import TypeVar

import msgspec
from msgspec import Raw, Struct

from streams.errors import InputError
from streams.log.interface import FencedError, Log, Message, Partition, Span
from streams.log.reading import last_record, read_range
from streams.records import FIRST_RULES, LedgerRecord
from streams.times import DAY_S, parse_time

VERSION = 2

_PART_BYTES = 256 * 1024
# Changes may grow to twice the snapshot plus this before the next one, or for this many steps.
_SLACK_BYTES = 1024 * 1024
_MAX_CHANGE_STEPS = 2000
_REMOVED = Raw(b"null")

T = TypeVar("T")


class Following(Struct):
    """Where a shadow stands in its market's ledger and input."""

    since: str
    ledger_offset: int
    offsets: dict[str, list[int]]
    active_time: str
    """The active policy's last boundary that it has followed."""
    active_profit: float
    active_profit_before: float
    """What the active policy had made when the shadow started."""
    fallbacks: int = 0


class Kept(Struct, array_like=True):
    """Where a snapshot lies that is kept for audits."""

    day: int
    ledger_offset: int
    since: int
    """An offset of the state topic at or before its first part."""
    parts: int
    rules: int = FIRST_RULES
    """The version of the rules that decided the step after it."""


class Progress(Struct, omit_defaults=True):
    """How far a market, or one of its shadows, has come."""

    ledger: LedgerRecord
    owner: str
    finished: bool
    newest_event_s: dict[str, float]
    following: Following | None = None
    kept: list[Kept] = []


class _Versioned(Struct):
    version: int


class _Head(_Versioned):
    parts: int
    since: int
    progress: Progress


class StateStore:
    def __init__(self, log: Log, topic: str) -> None:
        self.partition = Partition(topic, 0)
        self.next_offset = 0
        """The next record lands here or later."""
        self.expected_offsets: dict[Partition, int] | None = None
        """Where the first commit after a load must land. Anywhere else, the load was stale."""
        self._log = log
        self._snapshot_day = 0
        self._since = 0
        self._parts = 0
        self._written: dict[str, Raw] = {}
        """The latest value of each entry that is the only one of its kind."""
        # Both are zero after a recovery, which makes the next step write a snapshot.
        self._room_bytes = self._room_steps = 0

    async def progress(self) -> Progress | None:
        """Tell how far the market has come, even while its owner writes."""
        while True:
            end = (await self._span()).end
            # Compaction may delete the head that was last a moment ago; a newer one then follows.
            try:
                head = await self._head()
            except InputError:
                if not await self._has_grown(end):
                    raise
            else:
                if head is not None or not await self._has_grown(end):
                    return head.progress if head else None

    async def load(self) -> tuple[Progress | None, dict[str, Raw]]:
        """Read the whole state. Raise `FencedError` if another writer commits meanwhile."""
        span = await self._span()
        self._continue_at(span.end)
        try:
            state = await self._read(span)
        except InputError:
            if not await self._has_grown(span.end):
                raise
        else:
            if not await self._has_grown(span.end):
                return state
        raise FencedError(f"another writer added to topic {self.partition.topic!r} during recovery")

    async def skip(self) -> None:
        """Prepare to replace the stored state without reading it."""
        self._continue_at((await self._span()).end)

    def messages(
        self,
        progress: Progress,
        changes: Callable[[], Mapping[str, object]],
        snapshot: Callable[[], Mapping[str, object]],
        preceding: Sequence[Message] = (),
    ) -> list[Message]:
        """Encode a step's changes or a snapshot. If they are not committed, discard this store.

        `preceding` are other records for the state topic. They go first, so a recovery skips them.
        """
        day = _market_day(progress)
        if self._room_bytes > 0 and self._room_steps > 0 and day == self._snapshot_day:
            line = msgspec.json.encode(self._without_repeats(changes())) + b"\n"
            self._room_bytes -= len(line)
            self._room_steps -= 1
        else:
            self._written = {}
            line = msgspec.json.encode(self._without_repeats(snapshot())) + b"\n"
            self._since, self._parts = self.next_offset + len(preceding), 0
            self._snapshot_day = day
            self._room_bytes, self._room_steps = 2 * len(line) + _SLACK_BYTES, _MAX_CHANGE_STEPS
        records = []
        for part in cut_into_parts(line):
            records.append((_part_key(self._parts), part))
            self._parts += 1
        head = _Head(VERSION, self._parts, self._since, progress)
        records.append((b"head", msgspec.json.encode(head)))
        return [*preceding, *(Message(self.partition.topic, *record, 0) for record in records)]

    def committed(self, first_offsets: Mapping[Partition, int]) -> None:
        self.next_offset, self.expected_offsets = first_offsets[self.partition], None

    def damaged(self, cause: str) -> InputError:
        return InputError(
            f"the state in topic {self.partition.topic!r} is damaged: {cause}. The topic needs "
            "cleanup.policy=compact and no other writer. Restore it, or start under a new `market`"
        )

    def _without_repeats(self, entries: Mapping[str, object]) -> dict[str, object]:
        """The engine gives its small entries after every step, though a quiet one changes few."""
        kept = dict(entries)
        for key in [key for key in kept if "/" not in key]:
            value = kept[key] = Raw(msgspec.json.encode(kept[key]))
            if self._written.get(key) == value:
                del kept[key]
            self._written[key] = value
        return kept

    def _continue_at(self, end: int) -> None:
        self.next_offset, self.expected_offsets = end, {self.partition: end}

    async def _read(self, span: Span) -> tuple[Progress | None, dict[str, Raw]]:
        head = await self._head()
        if head is None:
            return None, {}
        records = read_range(self._log, self.partition, max(span.start, head.since), span.end)
        values = {record.key: record.value async for record in records}
        parts = [values.get(_part_key(index)) or b"" for index in range(head.parts)]
        if not all(parts):
            raise self.damaged(f"part {parts.index(b'')} of {head.parts} is missing")
        entries: dict[str, Raw] = {}
        try:
            for line in b"".join(parts).splitlines():
                entries |= msgspec.json.decode(line, type=dict[str, Raw])
        except msgspec.DecodeError as error:
            raise self.damaged(str(error)) from None
        entries = {key: value for key, value in entries.items() if value != _REMOVED}
        if "core" not in entries:
            raise self.damaged("it has no entry `core`")
        return head.progress, entries

    async def _span(self) -> Span:
        return (await self._log.spans([self.partition]))[self.partition]

    async def _has_grown(self, end: int) -> bool:
        return (await self._span()).end != end

    async def _head(self) -> _Head | None:
        record = await last_record(self._log, self.partition)
        if record is None:
            return None
        if record.key != b"head" or record.value is None:
            raise self.damaged(f"the last record (offset {record.offset}) is not brokerd's")
        try:
            version = msgspec.json.decode(record.value, type=_Versioned).version
            if version > VERSION:
                raise InputError(
                    f"topic {self.partition.topic!r} holds state of version {version}, but this "
                    f"brokerd reads up to version {VERSION}; upgrade brokerd"
                )
            return msgspec.json.decode(record.value, type=_Head)
        except msgspec.DecodeError as error:
            raise self.damaged(str(error)) from None


async def stored_progress(log: Log, topic: str) -> Progress | None:
    """Read the progress in a state topic, which need not exist."""
    return await StateStore(log, topic).progress() if await log.partitions(topic) else None


async def read_between_commits(read: Callable[[], Awaitable[T]]) -> T:
    """Load a state that a running daemon owns, trying again whenever it commits meanwhile."""
    while True:
        with suppress(FencedError):
            return await read()


def cut_into_parts(encoded: bytes) -> list[bytes]:
    return [encoded[start : start + _PART_BYTES] for start in range(0, len(encoded), _PART_BYTES)]


def day_of(time_s: float) -> int:
    """Number the days of UTC from the Unix epoch."""
    return int(time_s // DAY_S)


def _market_day(progress: Progress) -> int:
    time_s = parse_time(progress.ledger["time"])
    if progress.following:
        # A shadow that is done with a replay takes no step, but still stores how far it has read.
        time_s = max(time_s, parse_time(progress.following.active_time))
    return day_of(time_s)


def _part_key(index: int) -> bytes:
    return b"part/%d" % index
