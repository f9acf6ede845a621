"""Takes a market's steps, one transaction each, from a recovery until the next failure."""

import asyncio
import time
from contextlib import AsyncExitStack
from functools import partial

import msgspec

from brokerd.config import Config
from brokerd.daemon.clocks.event_clock import EventClock
from brokerd.daemon.clocks.wall_clock import WallClock
from brokerd.daemon.inputs.entries import Entry
from brokerd.daemon.inputs.inbox import Inbox
from brokerd.daemon.inputs.simulation import for_simulation
from brokerd.daemon.inputs.stalls import StallWatch
from brokerd.daemon.observability.status import MarketStatus
from brokerd.daemon.observability.step_log import StepLog
from brokerd.daemon.runtime.setting import Setting
from brokerd.daemon.runtime.tasks import until_first_ends
from brokerd.daemon.state.kept import Keeping, SnapshotKeeper
from brokerd.daemon.state.recorded_config import recorded_config
from brokerd.daemon.state.resuming import Recovered, starting_offsets
from brokerd.daemon.state.store import Progress
from brokerd.daemon.steps.stepping import Stepped, output_messages, take_step
from brokerd.daemon.topics import offsets
from brokerd.daemon.topics.partitions import has_records_from
from brokerd.engine import RULES_VERSION, Step
from streams.log.interface import LogError, Message, Partition, Writer
from streams.log.reading import closing
from streams.records import FIRST_RULES

# The longest that a lost wake-up, or an interruption dated within the slot, waits to be noticed.
_RECHECK_S = 1.0
# As often as Prometheus usually scrapes.
_WATCH_INPUT_S = 15.0


class RepartitionedError(LogError):
    """An input topic has gained partitions, which only a new session reads."""


class Session:
    """Has the state in memory. After a failure the worker discards it, and starts a new one."""

    def __init__(
        self, setting: Setting, status: MarketStatus, writer: Writer, recovered: Recovered
    ) -> None:
        store, status.progress, engine, stored_config = recovered
        self._setting = setting
        self._status = status
        self._config: Config = status.config
        self._writer = writer
        self._store = store
        self._engine = engine
        self._recorded_config = recorded_config(self._config)
        self._config_is_new = (
            stored_config is None or msgspec.json.decode(stored_config) != self._recorded_config
        )
        self._read_to: dict[Partition, int] = {}
        last = status.progress.ledger if status.progress else None
        self._step_log = StepLog(self._config, last, engine.active)
        self._keeper = SnapshotKeeper(
            setting.log, setting.host, self._config.topics, store, self._recorded_config
        )

    async def run(self, committing: asyncio.Lock) -> None:
        """Step until a replay has ended, with the lock `committing` taken for each transaction."""
        setting, config, progress = self._setting, self._config, self._status.progress
        log, host = setting.log, setting.host
        self._read_to = await starting_offsets(log, config, progress, setting.accept_lost_input)
        over = setting.clock == "events" and progress is not None and progress.finished
        if over and not await has_records_from(log, self._read_to):
            return
        inbox = Inbox(config, self._read_to)
        async with AsyncExitStack() as stack:
            clock: EventClock | WallClock = EventClock(config, inbox, self._engine)
            if setting.clock == "wall":
                clock = WallClock(config, inbox, self._engine, log, host)
                stack.enter_context(host.alarm(config.slot_s, inbox.changed))
            reader = await stack.enter_async_context(closing(await log.open_reader(self._read_to)))
            self._status.problem = None
            await until_first_ends(
                self._keep_stepping(clock, inbox, committing),
                inbox.fill(reader, host),
                self._watch_input(inbox),
            )

    async def _keep_stepping(
        self, clock: EventClock | WallClock, inbox: Inbox, committing: asyncio.Lock
    ) -> None:
        while True:
            self._status.beat()
            inbox.changed.clear()
            step = await clock.due_step()
            if step is None:
                await self._setting.host.wait(inbox.changed, _RECHECK_S)
            elif (await self._transact(step, inbox, committing)).finished:
                return

    async def _transact(self, step: Step, inbox: Inbox, committing: asyncio.Lock) -> Progress:
        began_s = time.perf_counter()
        # 1. Take the step's input.
        until = offsets.from_record(step.offsets)
        entries = inbox.take(until)
        if step.live and (read_finished := self._setting.real_markets.get(self._config.market)):
            entries = for_simulation(entries, await read_finished(), step.time_s)
        # 2. Decide, and encode the decisions, the ledger record and the changes of state.
        kept = self._status.progress.kept if self._status.progress else []
        keeping = await self._keeper.before_step(step.time_s, self._engine, self._read_to, kept)
        decide = partial(self._decide, step, entries, keeping)
        stepped, progress, messages = await self._setting.host.compute(decide)
        # 3. Commit them with the input offsets, all or nothing.
        async with committing:
            expected = self._store.expected_offsets
            self._store.committed(await self._writer.commit(messages, until, expected))
        # 4. Only now let the metrics and logs show the step.
        self._read_to, self._config_is_new = until, False
        self._status.note_step(stepped, progress, time.perf_counter() - began_s)
        self._step_log.write(stepped, self._engine.active)
        return progress

    def _decide(
        self, step: Step, entries: list[Entry], keeping: Keeping
    ) -> tuple[Stepped, Progress, list[Message]]:
        config, engine, before = self._config, self._engine, self._status.progress
        supervisor = self._setting.host.supervisor(config.limits.policy_timeout)
        stepped = take_step(config, engine, step, entries, supervisor)
        ledger = stepped.outcome.ledger
        from_offsets = offsets.to_record(self._read_to)
        if before is None or before.ledger["offsets"] != from_offsets:
            ledger["from_offsets"] = from_offsets
        new_rules = before is None or before.ledger.get("rules", FIRST_RULES) != RULES_VERSION
        if self._config_is_new or new_rules:
            ledger["config"] = self._recorded_config
        newest_s = dict(before.newest_event_s) if before else {}
        for time_s, _, _, _, (topic, _, _) in stepped.events:
            if newest_s.get(topic, 0) < time_s <= step.time_s:
                newest_s[topic] = time_s
        finished = step.input_ended and engine.idle
        progress = Progress(ledger, self._setting.owner, finished, newest_s, kept=keeping.kept)
        state = self._store.messages(
            progress,
            engine.changes,
            lambda: engine.snapshot() | {"config": self._recorded_config},
            keeping.messages,
        )
        return stepped, progress, output_messages(config, stepped) + state

    async def _watch_input(self, inbox: Inbox) -> None:
        """Measure the lag and any stall, and notice new partitions."""
        log, host = self._setting.log, self._setting.host
        stalls = StallWatch(self._config, inbox)
        while True:
            partitions = await self._config.topics.input_partitions(log)
            if partitions != list(inbox.lanes):
                raise RepartitionedError("the input topics' partitions have changed")
            written, spans = await log.written_ends(partitions), await log.spans(partitions)
            lag = dict.fromkeys(self._config.topics.inputs, 0)
            for partition, end in written.items():
                lag[partition.topic] += max(0, end - inbox.lanes[partition].fetched)
            self._status.lag = lag
            self._status.input_stalled_s = stalls.look(written, spans, host.now_s())
            await host.sleep(_WATCH_INPUT_S)
