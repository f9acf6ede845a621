import json
from pathlib import Path

import msgspec
import pytest

from brokerd.daemon.state import store
from brokerd.daemon.state.store import Progress, StateStore
from brokerd.engine import Engine, Step
from policies import Policy, Rent
from streams.errors import InputError
from streams.events import stamp
from streams.log.interface import FencedError, Message, Partition
from streams.log.memory import MemoryLog, MemoryReader
from streams.log.reading import read_range
from tests.support.builders import (
    SITE,
    WHY,
    at,
    book,
    config,
    hours_at,
    job,
    registered,
    scripted,
)
from tests.support.daemons import live, payloads, publish, records, replay_events, run_to_the_end

STATE = Partition("main.state", 0)


class WatchedLog(MemoryLog):
    """Counts what is read, and lets a test act before the next reader opens."""

    records_read = bytes_read = 0
    before_reading = None

    async def open_reader(self, positions):
        if act := self.before_reading:
            self.before_reading = None
            await act()
        return _CountingReader(self, positions)


class _CountingReader(MemoryReader):
    async def poll(self, timeout_s, paused=()):
        batch = await super().poll(timeout_s, paused)
        for record in batch.get(STATE, ()):
            self._log.records_read += 1
            self._log.bytes_read += len(record.value)
        return batch


class Keeper:
    """Steps an engine hour by hour, and commits its state alone."""

    @classmethod
    async def start(cls, market):
        self = cls()
        self.log, self.engine, self._hour = WatchedLog(), Engine(market), 0
        await self.log.ensure_topics(market.topics.to_create())
        self._store = StateStore(self.log, STATE.topic)
        self._writer = await self.log.open_writer("keeper")
        return self

    async def step(self, *events):
        engine = self.engine
        outcome = engine.step(Step(at(self._hour).timestamp()), [stamp(e) for e in events])
        self._hour += 1
        progress = Progress(outcome.ledger, "keeper", False, {})
        messages = self._store.messages(progress, engine.changes, engine.snapshot)
        self._store.committed(await self._writer.commit(messages))

    async def recover(self):
        """Check that the stored state is the engine's, and give its size in bytes."""
        self.log.records_read = self.log.bytes_read = 0
        _, self.entries = await StateStore(self.log, STATE.topic).load()
        expected = {key: msgspec.json.encode(v) for key, v in self.engine.snapshot().items()}
        assert {key: bytes(value) for key, value in self.entries.items()} == expected
        return len(msgspec.json.encode(self.entries))


@pytest.mark.parametrize("compacted", [False, True])
async def test_recovery_reads_no_more_after_a_long_history_than_after_a_short_one(
    compacted, monkeypatch
):
    # A twentieth of the real allowance, so that ten rounds of it are quick.
    monkeypatch.setattr(store, "_MAX_CHANGE_STEPS", 100)
    # As in a market of short slots, that limit comes before the day's end.
    monkeypatch.setattr(store, "DAY_S", 10**10)
    keeper, reads = await Keeper.start(config(limits={"duplicate_window": "2h"})), []
    for hour in range(1010):
        await keeper.step(job(f"job-{hour:04}", hour, "3h"))
        if hour % 101 in (0, 50, 100):
            if compacted:
                keeper.log.compact(STATE.topic)
            await keeper.recover()
            reads.append((keeper.log.records_read, keeper.log.bytes_read))
    for amounts in zip(*reads, strict=True):
        assert max(amounts[-3:]) <= 1.1 * max(amounts[:3])
    assert max(count for count, _ in reads) <= (110 if compacted else 210)


async def test_the_state_needs_no_record_from_before_the_current_day():
    keeper = await Keeper.start(config())
    for day in range(3):
        yesterday = (await keeper.log.spans([STATE]))[STATE]
        for hour in range(24):
            await keeper.step(job(f"{day}-{hour}", 24 * day + hour, "30h"))
            keeper.log.expire(STATE, yesterday.end)
            assert await keeper.recover()


async def test_busy_steps_bring_a_new_snapshot_before_their_changes_outgrow_the_state():
    keeper = await Keeper.start(config(limits={"duplicate_window": "1h"}))
    for hour in range(60):
        await keeper.step(*(job(f"{hour}-{n}", hour) for n in range(400)))
        size = await keeper.recover()
        # A snapshot, changes of twice its size and 1 MiB, and a step's overhang at either end.
        assert keeper.log.bytes_read < 6 * size + 2**20
    assert sum(map(len, await payloads(keeper.log, STATE.topic))) > 3 * (6 * size + 2**20)


async def test_100_000_open_jobs_are_stored_in_small_records_and_recovered():
    with registered("idle", scripted({})):
        keeper = await Keeper.start(market := config(policy="idle"))
        await keeper.step(*(job(f"job-{n}") for n in range(100_000)))
        await keeper.step(job("one-more", 1))
        size = await keeper.recover()
        ledger = Engine(market, keeper.entries).step(Step(at(2).timestamp()), []).ledger
    assert ledger["open_jobs"] == 100_001
    assert keeper.log.bytes_read < 1.01 * size
    assert max(map(len, await payloads(keeper.log, STATE.topic))) <= 256 * 1024


@pytest.mark.parametrize("compacted", [False, True])
async def test_a_rivals_commit_during_recovery_is_a_takeover_and_not_damage(compacted):
    keeper = await Keeper.start(config())
    await keeper.step(job())

    async def rival():
        await keeper.step()
        if compacted:
            keeper.log.compact(STATE.topic)

    keeper.log.before_reading = rival
    with pytest.raises(FencedError, match="during recovery"):
        await StateStore(keeper.log, STATE.topic).load()


async def test_progress_is_found_although_compaction_deletes_the_head_that_was_last():
    keeper = await Keeper.start(config())
    await keeper.step(job())

    async def owner():
        await keeper.step()
        keeper.log.compact(STATE.topic)

    keeper.log.before_reading = owner
    progress = await StateStore(keeper.log, STATE.topic).progress()
    assert hours_at(progress.ledger["time"]) == 1


async def after_a_replay():
    market, log = config(), MemoryLog()
    await replay_events(log, market, [job(duration="3h")])
    await run_to_the_end(log, market)
    stored = read_range(log, STATE, *(await log.spans([STATE]))[STATE])
    return market, log, [(record.key, record.value) async for record in stored]


async def append_state(log, pairs):
    writer = await log.open_writer("operator")
    await writer.commit([Message(STATE.topic, key, value) for key, value in pairs])


async def assert_refused(log, market, message):
    before = await payloads(log, market.topics.ledger)
    await replay_events(log, market, [job("next", time=9)])
    with pytest.raises(InputError, match=message):
        await run_to_the_end(log, market)
    assert await payloads(log, market.topics.ledger) == before


async def test_state_of_a_newer_version_is_refused():
    market, log, _ = await after_a_replay()
    await append_state(log, [(b"head", b'{"version":3,"layout":"unheard of"}')])
    await assert_refused(log, market, "version 3, .* up to version 2; upgrade brokerd")


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        (b"stray", b"{}", "is not brokerd's"),
        (b"head", None, "is not brokerd's"),
        (b"head", b"{", "truncated"),
        (b"head", b'{"version":1}', "missing required field"),
        (b"part/1", None, "part 1 of 4 is missing"),
        (b"part/1", b"\xff\n", "malformed"),
        (b"part/3", b'{"core":null}\n', "no entry `core`"),
        (b"part/3", b'{"job/a":{"id":7}}\n', "Expected"),
        (b"part/3", b'{"held/1":[{"type":"job"},["main.jobs",0,0]]}\n', "id: is required"),
        (b"part/3", b'{"seen/then":[]}\n', "invalid literal"),
    ],
)
async def test_damaged_state_is_refused_with_the_cause(key, value, cause):
    market, log, stored = await after_a_replay()
    head = stored[-1:] if key.startswith(b"part") else []
    await append_state(log, [(key, value), *head])
    await assert_refused(log, market, f"(?s)'main.state' is damaged: .*{cause}.*Restore it")


async def test_state_whose_snapshot_has_expired_is_refused():
    market, log, stored = await after_a_replay()
    log.expire(STATE, [key for key, _ in stored].index(b"part/0") + 1)
    await assert_refused(log, market, "part 0 of 4 is missing.*cleanup.policy=compact")


async def test_a_lost_state_beside_a_ledger_is_refused():
    market, log, _ = await after_a_replay()
    log.expire(STATE, 10**6)
    await assert_refused(log, market, "holds no state.*buy everything again")


async def test_an_old_copy_of_the_state_beside_a_newer_ledger_is_refused():
    market, log, stored = await after_a_replay()
    log.expire(STATE, 10**6)
    heads = [index for index, (key, _) in enumerate(stored) if key == b"head"]
    await append_state(log, stored[: heads[1] + 1])
    await assert_refused(log, market, "stands at .*T01:00:00Z.* goes on to .*T03:00:00Z")


async def test_a_full_copy_of_the_state_goes_on_at_other_offsets():
    market, log, stored = await after_a_replay()
    log.expire(STATE, 10**6)
    await append_state(log, stored)
    await replay_events(log, market, [job("next", time=9)])
    await run_to_the_end(log, market)
    assert (await records(log, market.topics.ledger))[-1]["jobs"]["completed"] == 2


class ByTurn(Policy):
    """Acts by the number of its turns, which only its stored state can tell it."""

    reasons = {WHY: "It is its turn."}  # noqa: RUF012
    _turns = 0

    def save(self):
        return {"turns": self._turns}

    def load(self, state):
        self._turns = state["turns"]

    def decide(self, view):
        turn, now = self._turns, view.slot
        self._turns += 1
        if turn == 0:
            yield from book("long", (now, now + 3, 3))
            yield from book("short", (now, now + 1, 1, "own"))
            yield from book("booked", (now + 3, now + 4, 1, "own"))
            yield Rent("vm", "reserved", 1, WHY)
        if turn < 3:
            yield from (Rent("vm", "spot", 1, WHY), Rent("vm", "on_demand", 1, WHY))
        if turn == 4:
            yield from book("waiting", (now, now + 1, 1))
        if turn == 5:
            yield from book("held", (now, now + 1, 1, "own"))


def version_1_market():
    reservation = {"term": "4h", "upfront": 1, "per_hour": 0.1}
    return config({"reservation": reservation}, policy="by-turn", sites={"own": SITE})


async def test_state_of_version_1_opens_and_carries_on():
    """The fixture is what version 1 wrote at hours 0 and 1. Never write it anew.

    "long" runs on a reserved, a spot and an on-demand VM until hour 3; "short" has completed;
    "booked" has hour 3 on the site; "waiting" has no place; "held" is dated hour 5.
    Spot costs 0.30, and power 50 a MWh.
    """
    lines = (Path(__file__).parent / "fixtures/state-v1.jsonl").read_text().splitlines()
    stored = [(line["key"].encode(), line["value"].encode()) for line in map(json.loads, lines)]
    with registered("by-turn", ByTurn):
        market, log = version_1_market(), MemoryLog()
        await log.ensure_topics(market.topics.to_create())
        await append_state(log, stored)
        # The input that it had read is long gone.
        for topic, (end,) in json.loads(stored[-1][1])["progress"]["ledger"]["offsets"].items():
            await publish(log, market, *[(topic, b"")] * (end - 1))
            log.expire(Partition(topic, 0), end)
        await publish(log, market, job("short", time=2))
        async with live(log, market, hours=2) as daemon:
            for hours in range(3, 7):
                await daemon.reach(hours)

    placements = await records(log, market.topics.placements)
    assert [(hours_at(r["time"]), r["type"], r["job_id"]) for r in placements] == [
        (3, "complete", "long"),
        (3, "run", "booked"),
        (4, "complete", "booked"),
        (4, "admit", "waiting"),
        (4, "run", "waiting"),
        (5, "complete", "waiting"),
        (5, "admit", "held"),
        (5, "run", "held"),
        (6, "complete", "held"),
    ]
    purchases = [r for r in await records(log, market.topics.purchases) if r["type"] == "purchase"]
    assert [(hours_at(r["time"]), r["option"], r["count"]) for r in purchases] == [
        (4, "on_demand", 1)
    ]
    (letter,) = await records(log, market.topics.dead_letters)
    assert letter["cause"].startswith("duplicate job id")
    total = (await records(log, market.topics.ledger))[-1]["total"]
    assert total["revenue"] == (3 * 3 + 4) * 2
    assert total["cost"] == pytest.approx(
        {
            "reserved": 1 + 4 * 0.1,
            "on_demand": 3 + 1,
            "spot": 3 * 0.3,
            "electricity": 3 * 0.010 * 50,
            "penalty": 0,
            "total": 7.8,
        }
    )


async def test_a_quiet_step_stores_only_what_it_changed():
    keeper = await Keeper.start(config())
    await keeper.step(job("a", duration="9h"))
    await keeper.step()
    *_, changes, _head = await payloads(keeper.log, STATE.topic)
    assert json.loads(changes).keys() == {"core", "pool"}
    await keeper.recover()
