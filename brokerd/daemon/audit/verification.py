"""Re-derive a market's history from its input, and compare it with what was published."""

from collections.abc import Callable
from dataclasses import dataclass, field

import msgspec
from msgspec import Raw

from brokerd.config import Config, parse_config
from brokerd.daemon.audit.cursor import Cursor
from brokerd.daemon.audit.differences import DifferenceError, excerpt, require_equal
from brokerd.daemon.audit.unchecked import (
    Heading,
    Unchecked,
    check_change_of_rules,
    unchecked_steps,
)
from brokerd.daemon.state.kept import Start, next_start
from brokerd.daemon.steps.history import StepInput, step_of
from brokerd.daemon.steps.stepping import output_messages, take_step
from brokerd.daemon.topics.partitions import ledger_partition, output_partitions
from brokerd.engine import RULES_VERSION, Engine
from brokerd.engine.deciding.driver import PolicyTimeoutError, Proposal, unsupervised
from streams.log.interface import ExpiredError, Log, Message, Partition, Record
from streams.log.partitioning import partition_number
from streams.log.reading import closing
from streams.records import LedgerRecord
from streams.topics import Topics


@dataclass
class Verified:
    steps: int = 0
    records: int = 0
    since: str | None = None
    """The time of the first step that was checked, unless that is the market's first."""
    unchecked: list[Unchecked] = field(default_factory=list)
    """Steps of other rules, and steps of today's rules for which records have expired."""
    ledger_expired: bool = False
    """The oldest steps are gone from the ledger, so `unchecked` cannot list them."""


class _OtherRulesError(Exception):
    """The audit has come to a step that today's code cannot repeat."""


async def verify(log: Log, config: Config, on_progress: Callable[[float], None]) -> Verified:
    """Check the steps from the market's first, going on from a kept snapshot after each gap.

    Raise `DifferenceError` at the first difference, or `ExpiredError` if expiry is the reason why
    no step can be checked.
    """
    topics, ledger = config.topics, ledger_partition(config.topics)
    verified, loss = Verified(), None
    gaps: list[tuple[int, int | None]] = []
    start: Start | None = Start(config, None, {}, {})
    while start:
        async with closing(_Audit(log, topics, start)) as audit:
            try:
                await audit.run(on_progress)
            except ExpiredError as error:
                loss, gap_offset = error, start.output_offsets.get(ledger, 0)
                verified.ledger_expired |= (await log.spans([ledger]))[ledger].start > gap_offset
            except _OtherRulesError:
                audit.add_to(verified)
                gap_offset = audit.ledger_offset
            else:
                audit.add_to(verified)
                break
        # From any snapshot before that step, the audit would meet the same gap.
        start = await next_start(log, topics, audit.ledger_offset)
        if gaps and gaps[-1][1] == gap_offset:
            gap_offset = gaps.pop()[0]
        gaps.append((gap_offset, start.output_offsets[ledger] if start else None))
    for gap in gaps:
        verified.unchecked += await unchecked_steps(log, ledger, *gap)
    rules = {steps.rules for steps in verified.unchecked}
    if loss and not verified.steps and (not rules or RULES_VERSION in rules):
        raise loss
    return verified


class _Audit:
    """Checks the steps from one start to the end of the ledger."""

    def __init__(self, log: Log, topics: Topics, start: Start) -> None:
        self._log = log
        self._topics = topics
        self._start = start
        self._config = start.config
        self._engine = start.engine
        self._ledger = ledger_partition(topics)
        self.ledger_offset = start.output_offsets.get(self._ledger, 0)
        """The offset of the ledger record that it is checking."""
        self._input = StepInput(log, dict(start.input_offsets))
        self._cursors: dict[Partition, Cursor] = {}
        self._partition_counts: dict[str, int] = {}
        self._steps = self._records = 0
        self._first_time: str | None = None

    async def run(self, on_progress: Callable[[float], None]) -> None:
        outputs = await output_partitions(self._log, self._topics)
        self._partition_counts = {partition.topic: partition.number + 1 for partition in outputs}
        # A daemon may be running. Whatever lies before these ends has its ledger record written.
        settled = await self._open(outputs)
        await self._open([self._ledger])
        ledger, first_offset = self._cursors[self._ledger], self.ledger_offset
        while published := await ledger.take():
            await self._check_step(published)
            on_progress((published.offset - first_offset) / (ledger.end - first_offset))
        # A step's commit marker may reach the ledger after the other partitions.
        written_end = await ledger.written_end()
        while (stray := await self._stray_record(settled)) or not self._steps:
            if (published := await ledger.take(written_end)) is None:
                break
            await self._check_step(published)
        if stray:
            raise DifferenceError(stray)

    def add_to(self, verified: Verified) -> None:
        if self._start.engine and not verified.steps:
            verified.since = self._first_time
        verified.steps += self._steps
        verified.records += self._records

    async def close(self) -> None:
        await self._input.close()
        for cursor in self._cursors.values():
            await cursor.close()

    async def _open(self, partitions: list[Partition]) -> dict[Partition, int]:
        """Open a cursor on each partition, and return the offsets at which they end now."""
        spans = await self._log.spans(partitions)
        for partition, span in spans.items():
            start = self._start.output_offsets.get(partition, 0)
            self._cursors[partition] = Cursor(self._log, partition, start, span)
        return {partition: span.end for partition, span in spans.items()}

    async def _check_step(self, published: Record) -> None:
        self.ledger_offset = published.offset
        place = f"{self._cursors[self._ledger].place} offset {published.offset}"
        *messages, derived = await self._repeat(published, place)
        for message in messages:
            await self._match(message)
        require_equal(place, published.value, derived.value)
        self._steps += 1
        self._records += len(messages) + 1

    async def _stray_record(self, ends: dict[Partition, int]) -> str | None:
        """Describe a record before these ends that none of the steps so far has written."""
        for partition, end in ends.items():
            cursor = self._cursors[partition]
            if (record := await cursor.peek()) and record.offset < end:
                place = f"{cursor.place} offset {record.offset}"
                return f"{place}: no step wrote this: {excerpt(record.value)}"
        return None

    async def _repeat(self, published: Record, place: str) -> list[Message]:
        """Take the step that a ledger record describes. The last message is the ledger's."""
        try:
            self._check_rules(msgspec.json.decode(published.value or b"", type=Heading), place)
            ledger = msgspec.json.decode(published.value or b"", type=LedgerRecord)
            step = step_of(ledger)
        except ValueError as error:
            raise DifferenceError(f"{place}: not a ledger record: {error}") from None
        self._first_time = self._first_time or ledger["time"]
        if "config" in ledger:
            self._config = parse_config(ledger["config"])
            state = msgspec.json.encode(self._engine.snapshot() if self._engine else {})
            self._engine = Engine(self._config, msgspec.json.decode(state, type=dict[str, Raw]))
        if self._engine is None:
            raise DifferenceError(f"{place}: the first ledger record holds no config")
        last, slot = self._engine.slot, step.time_s // self._config.slot_s
        if not (last == slot if step.interim else last in (None, slot - 1)):
            raise DifferenceError(f"{place}: a step at {ledger['time']} is out of order")
        entries = await self._input.of(ledger, self._config)
        supervisor = _time_out if ledger["fallback"] == "timeout" else unsupervised
        stepped = take_step(self._config, self._engine, step, entries, supervisor)
        if "from_offsets" in ledger:
            stepped.outcome.ledger["from_offsets"] = ledger["from_offsets"]
        if "config" in ledger:
            stepped.outcome.ledger["config"] = ledger["config"]
        return output_messages(self._config, stepped)

    def _check_rules(self, heading: Heading, place: str) -> None:
        if heading.rules == RULES_VERSION:
            return
        if self._start.engine and not self._steps:
            raise DifferenceError(
                f"{place}: rules is {heading.rules}, but the snapshot that this step kept says "
                f"{RULES_VERSION}"
            )
        check_change_of_rules(place, heading, RULES_VERSION)
        raise _OtherRulesError

    async def _match(self, message: Message) -> None:
        if message.topic not in self._partition_counts:
            raise ExpiredError(f"topic {message.topic!r} is gone, or was renamed in the config")
        number = partition_number(message, self._partition_counts[message.topic])
        cursor = self._cursors[Partition(message.topic, number)]
        # The step's commit marker may reach this partition after the ledger.
        record = await cursor.take() or await cursor.take(await cursor.written_end())
        if record is None:
            raise DifferenceError(f"{cursor.place} ends without {excerpt(message.value)}")
        require_equal(f"{cursor.place} offset {record.offset}", record.value, message.value)


def _time_out(turn: Callable[[], Proposal]) -> Proposal:
    raise PolicyTimeoutError
