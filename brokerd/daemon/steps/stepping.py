"""One step, from input entries to output records. The daemon and its audit share it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec

from brokerd.config import Config
from brokerd.daemon.inputs.entries import Entry
from brokerd.daemon.inputs.invalid import invalid_job
from brokerd.daemon.inputs.marks import is_credible
from brokerd.engine import Engine, Outcome, Step
from brokerd.engine.deciding.driver import Supervisor
from streams.events import JobRequest, Mark, Origin, Stamped, encode
from streams.log.interface import Message
from streams.records import SCHEMA, STREAM_OF, DeadLetter

_PAYLOAD_BYTES = 2048
_CAUSE_CHARACTERS = 1000
# The ledger record must fit into one of Kafka's, however many jobs complete in a step.
_FINISHED_BYTES = 256 * 1024


class Stepped(NamedTuple):
    outcome: Outcome
    events: list[Stamped]
    dead_letters: list[DeadLetter]
    misspelt: list[JobRequest]
    """The jobs among the events that have near misses."""


def take_step(
    config: Config, engine: Engine, step: Step, entries: Sequence[Entry], supervisor: Supervisor
) -> Stepped:
    events = []
    causes: dict[Origin, tuple[str, bytes | None]] = {}
    for entry in entries:
        content = entry.content
        if isinstance(content, Stamped):
            events.append(content)
        elif not isinstance(content, Mark):
            causes[(*entry.partition, entry.offset)] = content, entry.payload
        elif not is_credible(content, step.time_s, config):
            cause = "time: the mark is years away from the clock"
            causes[(*entry.partition, entry.offset)] = cause, entry.payload
    invalid = [
        job
        for (topic, _, _), (cause, payload) in sorted(causes.items())
        if topic == config.topics.jobs and (job := invalid_job(payload, cause[:_CAUSE_CHARACTERS]))
    ]
    outcome = engine.step(step, events, supervisor, invalid)
    ledger = outcome.ledger
    ledger["events"]["refused"] += len(causes)
    if "finished" in ledger:
        ledger["finished"] = dict(_those_that_fit(ledger["finished"]))
    if outcome.refusals:
        payloads = {(*entry.partition, entry.offset): entry.payload for entry in entries}
        for stamped, cause in outcome.refusals:
            causes[stamped.origin] = cause, payloads.get(stamped.origin) or encode(stamped.event)
    letters = [
        DeadLetter(
            type="dead_letter",
            id=f"{config.market}:{topic}:{partition}:{offset}",
            schema=SCHEMA,
            market=config.market,
            time=ledger["time"],
            policy=ledger["policy"],
            topic=topic,
            partition=partition,
            offset=offset,
            cause=cause[:_CAUSE_CHARACTERS],
            payload=_as_text(payload),
            payload_bytes=len(payload or b""),
        )
        for (topic, partition, offset), (cause, payload) in sorted(causes.items())
    ]
    misspelt = [job for _, _, _, job, _ in events if type(job) is JobRequest and job.near_misses]
    return Stepped(outcome, events, letters, misspelt)


def output_messages(config: Config, stepped: Stepped) -> list[Message]:
    """Key each record so that those about one job, instance type or site keep their order."""
    topics, to_json = config.topics, msgspec.json.encode
    topic_of = {kind: getattr(topics, stream) for kind, stream in STREAM_OF.items()}
    messages = []
    for record in stepped.outcome.decisions:
        key = record.get("job_id") or record.get("instance_type") or record["site"]
        messages.append(Message(topic_of[record["type"]], key.encode(), to_json(record)))
    market = config.market.encode()
    messages += [Message(topics.dead_letters, market, to_json(d), 0) for d in stepped.dead_letters]
    messages.append(Message(topics.ledger, market, to_json(stepped.outcome.ledger), 0))
    return messages


def _those_that_fit(finished: dict[str, float]) -> Iterator[tuple[str, float]]:
    room_bytes = _FINISHED_BYTES
    for entry in finished.items():
        room_bytes -= len(msgspec.json.encode(entry))
        if room_bytes < 0:
            return
        yield entry


def _as_text(payload: bytes | None) -> str | None:
    return None if payload is None else payload[:_PAYLOAD_BYTES].decode(errors="backslashreplace")
