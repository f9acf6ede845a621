"""What the committed output must be, whatever the faults."""

import json
from itertools import pairwise, zip_longest

import msgspec

from brokerd.backtest import runner
from brokerd.daemon.audit.verification import verify
from brokerd.daemon.inputs.entries import decode_records
from brokerd.daemon.runtime.host import Host
from brokerd.daemon.runtime.setting import Setting
from brokerd.daemon.steps.stepping import output_messages, take_step
from brokerd.daemon.topics import offsets
from brokerd.daemon.worker import Worker
from brokerd.engine import Engine, Step
from brokerd.engine.deciding.driver import unsupervised
from streams.events import stamp
from streams.log.interface import Partition
from tests.simulation.scenario import Broker
from tests.support.audit.books import ENDINGS
from tests.support.audit.cloud import Cloud
from tests.support.audit.lives import Lives
from tests.support.builders import play
from tests.support.daemons import DECISION_STREAMS, by_stream, seconds

_OUTPUTS = (*DECISION_STREAMS, "dead_letters", "ledger")


class _ThreadlessHost(Host):
    async def compute(self, work):
        return work()

    def supervisor(self, timeout_s):
        return unsupervised


def is_done(broker, ledger, market):
    """Tell whether this record ends a replay or, live, has all input behind it and no job open."""
    if ledger["clock"] == "events":
        state = broker.payloads(market.config.topics.state)
        return bool(state) and b'"finished":true' in state[-1]
    read_to = offsets.from_record(ledger["offsets"])
    unread = any(r.offset >= end for p, end in read_to.items() for r in broker.committed(p)[-1:])
    # The erratic policy never stops renting.
    must_release = market.config.fleet == "machines" and ledger["policy"] != "erratic"
    return not (unread or ledger["open_jobs"] or (must_release and _held(ledger)))


def stray_offsets(broker, configs):
    """Name the markets whose consumer group is not where their last ledger record is."""
    for config in configs:
        last = broker.payloads(config.topics.ledger)[-1:]
        recorded = offsets.from_record(json.loads(last[0])["offsets"]) if last else {}
        if broker.consumed(f"brokerd.{config.market}") != recorded:
            yield f"market {config.market}: the committed offsets differ from the ledger's"


async def check_output(broker, market, clock):
    config = market.config
    found = _output(broker, config)
    if clock == "events":
        _compare(config, found, await _fault_free(market), "the fault-free run")
        _compare(config, found, _backtest(market), "the backtest")
    else:
        _compare(config, found, _same_steps_unbroken(broker, config), "an unbroken run")
    assert not (stray := list(stray_offsets(broker, [config]))), stray[0]
    if config.fleet == "machines":
        _check_machines(broker, market)
        verified = await verify(broker, config, lambda _: None)
        assert verified.steps == len(found["ledger"]), f"market {config.market}: {verified}"


def _held(ledger):
    return sum(state["on_demand"] + state["spot"] for state in ledger["fleet"].values())


def _check_machines(broker, market):
    """Check what no late, lost or repeated event may change."""
    config = market.config
    decisions = broker.decisions(config)
    ledgers = [json.loads(payload) for payload in broker.payloads(config.topics.ledger)]
    lives = Lives(decisions)
    assert len(lives.unreleased) == _held(ledgers[-1]), f"leaked: {lives.unreleased}"
    endings = sorted(each["job_id"] for each in decisions if each["type"] in ENDINGS)
    assert endings == sorted({sent.event.id for sent in market.sent if sent.event.type == "job"})
    if not lives.unreleased:
        # Spot is left out: its prices come late here, and no settled slot is reopened.
        on_demand = [each for each in lives.machines.values() if each.option == "on_demand"]
        cloud = Cloud(config, [], [ledgers[0], *decisions, ledgers[-1]], on_demand)
        bill = sum(costs["on_demand"] for costs in cloud.costs.values())
        booked = ledgers[-1]["total"]["cost"]["on_demand"]
        assert abs(booked - bill) < 1e-5, f"on-demand VMs cost {bill}, and the ledger says {booked}"


def _output(broker, config):
    return {name: broker.payloads(getattr(config.topics, name)) for name in _OUTPUTS}


def _compare(config, found, expected, source):
    for name, records in expected.items():
        for number, (ours, theirs) in enumerate(zip_longest(found[name], records)):
            assert ours == theirs, (
                f"market {config.market}: {name} record {number} differs from {source}:\n"
                f"  found    {ours}\n  expected {theirs}"
            )


async def _fault_free(market):
    broker = Broker()
    await market.create_topics(broker)
    await market.feed(broker, paced=False)
    await Worker(market.config, Setting(broker, "events", _ThreadlessHost())).run()
    return _output(broker, market.config)


def _backtest(market):
    """Hand each event to the step in which it was sent: for punctual ones, a plain backtest."""
    steps = runner.steps(market.config.slot_s, market.sent)
    schedule = ((step, [stamp(sent.event) for sent in batch]) for step, batch in steps)
    return by_stream(map(msgspec.json.encode, play(market.config, schedule).decisions))


def _same_steps_unbroken(broker, config):
    """Take a live run's steps again, on one engine that is never stored or restored.

    Live, faults rightly change when steps happen and what they have fetched, so only that is
    taken from the ledger. Every boundary must come once, and every input record in one step.
    """
    ledgers = [json.loads(payload) for payload in broker.payloads(config.topics.ledger)]
    boundaries = [seconds(ledger["time"]) for ledger in ledgers if ledger["type"] == "slot"]
    gaps = {later - sooner for sooner, later in pairwise(boundaries)}
    assert gaps <= {config.slot_s}, f"market {config.market}: a boundary is missing or repeated"
    engine, expected, read_to = Engine(config), {name: [] for name in _OUTPUTS}, {}
    name_of = {topic: name for name, topic in config.topics}
    for ledger in ledgers:
        entries, until = [], offsets.from_record(ledger["offsets"])
        for topic in config.topics.inputs:
            for number, end in enumerate(ledger["offsets"][topic]):
                start = read_to.get(partition := Partition(topic, number), 0)
                assert start <= end, f"market {config.market}: {partition} is read again"
                records = [r for r in broker.committed(partition) if start <= r.offset < end]
                entries += decode_records(config, partition, records)
        interim, time_s = ledger["type"] == "interim", seconds(ledger["time"])
        step = Step(time_s, interim, live=True, missed=ledger["missed"], offsets=ledger["offsets"])
        stepped = take_step(config, engine, step, entries, unsupervised)
        if not read_to:
            stepped.outcome.ledger["from_offsets"] = offsets.to_record(dict.fromkeys(until, 0))
            stepped.outcome.ledger["config"] = ledger["config"]
        for message in output_messages(config, stepped):
            expected[name_of[message.topic]].append(message.value)
        read_to = until
    return expected
