"""A shadow policy: a backtest that follows a market's ledger, and publishes only its own state."""

import logging
import time
from contextlib import aclosing
from functools import partial
from typing import TypedDict

import msgspec
from msgspec.structs import replace

from brokerd.config import Config
from brokerd.config.loading import shadow_topic
from brokerd.daemon.inputs.simulation import for_simulation
from brokerd.daemon.runtime.host import Host
from brokerd.daemon.state.store import Following, Progress, StateStore
from brokerd.daemon.steps.history import PastStep, StepInput, step_of
from brokerd.daemon.topics import offsets
from brokerd.daemon.topics.partitions import ledger_partition, offset_after
from brokerd.daemon.topics.rights import shadow_writer_id
from brokerd.engine import Engine, Step
from streams.errors import InputError
from streams.events import Control, Stamped
from streams.log.interface import (
    ExpiredError,
    Log,
    LogError,
    Message,
    Record,
    RefusedError,
    Topic,
    Writer,
)
from streams.log.reading import closing, last_record, read_range
from streams.records import LedgerRecord

# How long an idle shadow takes to notice that the active policy has finished a replay.
_POLL_S = 0.5
# While catching up, steps share a transaction for this long. Dashboards still move.
_COMMIT_EVERY_S = 1.0
# Nobody waits for a shadow, so it need not press a broker that is recovering.
_RETRY_S = 5.0
# Input that waits for a boundary is in memory. Beyond either, it gets an interim step.
_MAX_PENDING_EVENTS = 50_000
_MAX_PENDING_BYTES = 64 * 1024 * 1024

logger = logging.getLogger(__name__)


class _Total(TypedDict):
    profit: float


class _ActiveStep(PastStep):
    total: _Total


async def follow(config: Config, policy: str, log: Log, host: Host) -> None:
    """Run a shadow until cancelled. Raise only errors that a retry cannot fix."""
    topic = Topic(shadow_topic(config, policy), compacted=True)
    while True:
        try:
            await log.ensure_topics([topic])
            async with closing(await log.open_writer(shadow_writer_id(config, policy))) as writer:
                await _Follower(config.with_policy(policy), log, host, writer).run()
        except RefusedError:
            raise
        except LogError as error:
            logger.warning("shadow %r: %s; recovering", policy, error, extra=_context(config))
        await host.sleep(_RETRY_S)


class _Follower:
    def __init__(self, config: Config, log: Log, host: Host, writer: Writer) -> None:
        self._config = config.simulated()
        self._follows_real_vms = config.provider == "external"
        self._log = log
        self._host = host
        self._writer = writer
        self._ledger = ledger_partition(config.topics)
        self._committed_at_s = time.monotonic()
        self._start_again()

    async def run(self) -> None:
        try:
            following = await self._recover() or await self._begin(from_first_step=True)
            await self._follow(following)
        except ExpiredError as error:
            self._say(logging.WARNING, f"starting again, as {error}")
            self._start_again()
            await self._store.skip()
            await self._follow(await self._begin(from_first_step=False))

    def _start_again(self) -> None:
        config = self._config
        self._store = StateStore(self._log, shadow_topic(config, config.policy))
        self._engine = Engine(config)
        self._own: LedgerRecord | None = None
        self._fallbacks = 0
        self._finished = False
        self._unsent: dict[bytes | None, Message] = {}
        self._pending: list[Stamped] = []
        """The input of the active policy's interim steps, which a shadow takes at its boundary."""
        self._pending_bytes = 0

    async def _recover(self) -> Following | None:
        try:
            progress, entries = await self._store.load()
            if progress is None or progress.following is None:
                return None
            self._engine = await self._host.compute(partial(Engine, self._config, entries))
        except (InputError, msgspec.DecodeError, ValueError) as error:
            self._say(logging.WARNING, f"starting again, as its state is of no use: {error}")
            return None
        self._own, self._finished = progress.ledger, progress.finished
        self._fallbacks = progress.following.fallbacks
        self._say(logging.INFO, f"resuming after {progress.ledger['time']}")
        return progress.following

    async def _begin(self, from_first_step: bool) -> Following:
        """Start with empty books, at the market's first step if possible, or else at its newest."""
        while not (newest := self._decoded(record := await last_record(self._log, self._ledger))):
            await self._host.sleep(_POLL_S)
        assert record is not None
        if from_first_step and (first := await self._first_step()):
            self._say(logging.INFO, f"starting at the market's first step, {first['time']}")
            return Following(first["time"], 0, first["from_offsets"], first["time"], 0.0, 0.0)
        time_, profit = newest["time"], newest["total"]["profit"]
        self._say(logging.INFO, f"starting with empty books at the market's newest step, {time_}")
        following = Following(time_, record.offset + 1, newest["offsets"], time_, profit, profit)
        slot_s = self._config.slot_s
        boundary_s = int(step_of(newest).time_s // slot_s) * slot_s
        await self._step(Step(boundary_s, input_ended=newest["input_ended"]), following)
        return following

    async def _first_step(self) -> _ActiveStep | None:
        """Give the market's first ledger record, if it and all input since are retained."""
        span = (await self._log.spans([self._ledger]))[self._ledger]
        if span.start > 0:
            return None
        async with aclosing(read_range(self._log, self._ledger, *span)) as records:
            first = self._decoded(await anext(records, None))
        if first is None or "from_offsets" not in first:
            return None
        starts = offsets.from_record(first["from_offsets"])
        spans = await self._log.spans(starts)
        return first if all(spans[p].start <= start for p, start in starts.items()) else None

    async def _follow(self, following: Following) -> None:
        log, ledger = self._log, self._ledger
        if start := following.ledger_offset:
            start = offset_after(start - 1, (await log.spans([ledger]))[ledger])
        async with (
            closing(await log.open_reader({ledger: start})) as reader,
            closing(StepInput(log, offsets.from_record(following.offsets))) as step_input,
        ):
            while True:
                records = (await reader.poll(_POLL_S)).get(ledger, ())
                for record in records:
                    if active := self._decoded(record):
                        await self._take_in(active, step_input)
                        following = await self._keep_up(active, record.offset, following)
                if not records:
                    await self._finish_replay(following)
                await self._commit()

    async def _take_in(self, active: _ActiveStep, step_input: StepInput) -> None:
        entries = await step_input.of(active, self._config)
        if self._follows_real_vms:
            entries = for_simulation(entries, active.get("finished", {}), step_of(active).time_s)
        for entry in entries:
            if isinstance(entry.content, Stamped) and type(entry.content.event) is not Control:
                self._pending.append(entry.content)
                self._pending_bytes += len(entry.payload or b"")

    async def _keep_up(self, active: _ActiveStep, offset: int, before: Following) -> Following:
        """Take the steps that match one of the active policy's, and return the new position."""
        step, slot_s, engine = step_of(active), self._config.slot_s, self._engine
        after = replace(before, ledger_offset=offset + 1, offsets=step.offsets)
        if not step.interim:
            profit = active["total"]["profit"]
            after = replace(after, active_time=active["time"], active_profit=profit)
        self._finished = False
        if step.input_ended and self._is_done and not self._pending:
            # A backtest would have ended here, while the active policy still has work.
            self._save(after)
            return after
        if not step.interim and (engine.slot is None or engine.slot * slot_s < step.time_s):
            # One that was done early with a replay has slots to make up before the next.
            while engine.slot is not None and (engine.slot + 1) * slot_s < step.time_s:
                await self._step(Step((engine.slot + 1) * slot_s), before, take_input=False)
            await self._step(Step(step.time_s, input_ended=step.input_ended), after)
            return after
        if step.input_ended and engine.slot is not None:
            # It ran on after an earlier replay, past the end of this one.
            await self._step(Step((engine.slot + 1) * slot_s, input_ended=True), after)
            return after
        large = (
            len(self._pending) >= _MAX_PENDING_EVENTS or self._pending_bytes >= _MAX_PENDING_BYTES
        )
        if large and engine.slot is not None:
            await self._step(Step(max(step.time_s, engine.slot * slot_s), interim=True), after)
            return after
        return before

    @property
    def _is_done(self) -> bool:
        return self._own is not None and self._own["input_ended"] and self._engine.idle

    async def _finish_replay(self, following: Following) -> None:
        """Once the active policy has taken its last step, go on alone until idle."""
        if self._finished or self._own is None or not self._own["input_ended"]:
            return
        active = await StateStore(self._log, self._config.topics.state).progress()
        if not (active and active.finished and active.ledger["time"] == following.active_time):
            return
        while not self._is_done:
            assert self._engine.slot is not None
            time_s = (self._engine.slot + 1) * self._config.slot_s
            await self._step(Step(time_s, input_ended=True), following)
        self._finished = True
        self._save(following)

    async def _step(self, step: Step, following: Following, take_input: bool = True) -> None:
        events: list[Stamped] = []
        if take_input:
            events, self._pending, self._pending_bytes = self._pending, [], 0
        supervisor = self._host.supervisor(self._config.limits.policy_timeout)
        outcome = await self._host.compute(partial(self._engine.step, step, events, supervisor))
        if outcome.failure is not None:
            self._fallbacks += 1
            message = f"the baseline decided at {outcome.ledger['time']}: {outcome.failure!r}"
            self._say(logging.WARNING, message)
        self._own = outcome.ledger
        self._save(following)
        if time.monotonic() - self._committed_at_s >= _COMMIT_EVERY_S:
            await self._commit()

    def _save(self, following: Following) -> None:
        assert self._own is not None
        following = replace(following, fallbacks=self._fallbacks)
        progress = Progress(self._own, "shadow", self._finished, {}, following)
        for message in self._store.messages(progress, self._engine.changes, self._engine.snapshot):
            # Only a key's last record counts, and the head must end the transaction.
            self._unsent.pop(message.key, None)
            self._unsent[message.key] = message

    async def _commit(self) -> None:
        if self._unsent:
            messages, expected = list(self._unsent.values()), self._store.expected_offsets
            self._store.committed(await self._writer.commit(messages, None, expected))
            self._unsent.clear()
            self._committed_at_s = time.monotonic()

    def _decoded(self, record: Record | None) -> _ActiveStep | None:
        """Read a record of the ledger topic, unless it is someone else's."""
        try:
            ledger = msgspec.json.decode((record and record.value) or b"", type=_ActiveStep)
            step_of(ledger)
        except (msgspec.DecodeError, ValueError):
            return None
        return ledger if ledger["market"] == self._config.market else None

    def _say(self, level: int, message: str) -> None:
        config = self._config
        logger.log(level, "shadow %r: %s", config.policy, message, extra=_context(config))


def _context(config: Config) -> dict[str, str]:
    return {"market": config.market}
