"""Find one job in a market's topics. Each further topic is read only for what is still open."""

import json
import re
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

import msgspec

from brokerd.config import Config
from brokerd.daemon.topics.partitions import ledger_partition
from streams.events import BadEventError, JobRequest, Origin, decode
from streams.log.interface import Log, Message, Partition, Record, Span
from streams.log.partitioning import partition_number
from streams.log.reading import last_record, read_range
from streams.records import AnyDecision
from streams.times import parse_time

ENDINGS = frozenset({"reject", "complete", "cancel", "drop"})
_OPENINGS = frozenset({"wait", "admit", "reject"})


@dataclass
class Story:
    """What the topics still hold of the latest job with an id."""

    records: list[AnyDecision] = field(default_factory=list)
    request: JobRequest | None = None
    refusal: str | None = None
    """Why the last request that became a dead letter did."""
    earlier_jobs: int = 0
    """How many jobs had the id before."""
    now_s: float | None = None
    """The time of the market's last step."""
    kept_from_s: float | None = None
    """If placements have expired, the time from which all are still there."""

    @property
    def has_ended(self) -> bool:
        return bool(self.records) and self.records[-1]["type"] in ENDINGS

    @property
    def was_invalid(self) -> bool:
        """Tell whether the request was turned away with its id left free."""
        last = self.records[-1] if self.records else {}
        return last.get("type") == "reject" and "cause" in last

    @property
    def may_lack_its_start(self) -> bool:
        if self.kept_from_s is None:
            return False
        if self.request:
            return self.request.time.timestamp() < self.kept_from_s
        # A `wait` may also come in the middle.
        return not (self.records and self.records[0]["type"] in ("admit", "reject"))


async def find_story(log: Log, config: Config, job_id: str) -> Story | None:
    """Give None if the market lacks its topics."""
    topics = config.topics
    names = topics.ledger, topics.placements, topics.prices, topics.jobs, topics.dead_letters
    partitions = {name: await log.partitions(name) for name in names}
    if not all(partitions.values()):
        return None
    return await _Search(log, config, job_id, partitions).run()


class _Search:
    def __init__(
        self, log: Log, config: Config, job_id: str, partitions: dict[str, list[Partition]]
    ) -> None:
        self._log, self._config, self._partitions = log, config, partitions
        self._id, self._key = job_id, job_id.encode(errors="surrogateescape")
        self._story = Story()
        self._previous_end_s = float("-inf")

    async def run(self) -> Story:
        story = self._story
        # First, so that every record up to this time is among those read after it.
        last = await last_record(self._log, ledger_partition(self._config.topics))
        story.now_s = _time_s(last) if last else None
        await self._read_placements()
        # The pool's records name no customer, and it has none for a job that waits unadmitted.
        is_open = not story.records or story.was_invalid or story.may_lack_its_start
        if is_open or self._config.fleet == "pool":
            await self._read_requests()
        if story.records and not any(r.keys() & {"price", "revenue"} for r in story.records):
            await self._read_quotes()
        return story

    async def _read_placements(self) -> None:
        story, found = self._story, list[AnyDecision]()
        for partition, span in await self._likeliest_first(self._config.topics.placements):
            oldest = None
            async for record in read_range(self._log, partition, *span):
                oldest = oldest or record
                if record.key == self._key:
                    found.append(decoded(record))
            if span.start:
                kept_from_s = _time_s(oldest) if oldest else story.now_s
                story.kept_from_s = max(story.kept_from_s or 0, kept_from_s or 0)
            # Otherwise partitions may have been added since the job began.
            if any(record["type"] in _OPENINGS for record in found):
                break
        for decision in sorted(found, key=_order):
            if story.has_ended:
                self._pass_over()
            story.records.append(decision)

    def _pass_over(self) -> None:
        """Forget a job that has ended or was invalid, because a later one has its id."""
        story = self._story
        if story.was_invalid:
            story.refusal = story.records[-1]["cause"]
        else:
            self._previous_end_s = parse_time(story.records[-1]["time"])
            story.earlier_jobs += 1
        story.records = []

    async def _read_requests(self) -> None:
        story, requests = self._story, dict[Origin, JobRequest | None]()
        # Producers need not key their requests.
        for partition, span in await self._likeliest_first(self._config.topics.jobs):
            async for record in read_range(self._log, partition, *span):
                requests |= self._as_request(partition, record)
            if any(requests.values()):
                break
        is_untaken = not story.records or story.was_invalid
        if requests and (len(requests) > 1 or is_untaken or None in requests.values()):
            async for origin, cause in self._dead_letters():
                if origin in requests:
                    del requests[origin]
                    story.refusal = cause
        taken = sorted(filter(None, requests.values()), key=lambda request: request.time)
        if taken and story.was_invalid:
            if taken[-1].time.timestamp() > self._previous_end_s:
                self._pass_over()
        elif taken and story.has_ended:
            free_s = parse_time(story.records[-1]["time"]) + self._config.limits.duplicate_window
            if taken[-1].time.timestamp() > free_s:
                self._pass_over()
        # Any later one is a repeat that the market has yet to refuse.
        story.request = next((r for r in taken if r.time.timestamp() > self._previous_end_s), None)

    def _as_request(self, partition: Partition, record: Record) -> dict[Origin, JobRequest | None]:
        """Give the record by its origin if it asks for this job, and as None if it is invalid."""
        payload, origin = record.value or b"", (*partition, record.offset)
        # Most records are ruled out undecoded. An id may be written with escapes.
        if self._key not in payload and b"\\" not in payload:
            return {}
        try:
            event = decode(payload, self._config.fleet == "pool", record.timestamp_ms)
        except BadEventError:
            spellings = (json.dumps(self._id, ensure_ascii=escaped) for escaped in (True, False))
            pattern = rf'"id"\s*:\s*({"|".join(map(re.escape, spellings))})'
            return {origin: None} if re.search(pattern, payload.decode(errors="replace")) else {}
        return {origin: event} if type(event) is JobRequest and event.id == self._id else {}

    async def _dead_letters(self) -> AsyncIterator[tuple[Origin, str]]:
        partition = Partition(self._config.topics.dead_letters, 0)
        span = (await self._log.spans([partition]))[partition]
        async for record in read_range(self._log, partition, *span):
            letter = decoded(record)
            yield origin_of(letter), letter["cause"]

    async def _read_quotes(self) -> None:
        story = self._story
        (partition, span), *_ = await self._likeliest_first(self._config.topics.prices)
        async for record in read_range(self._log, partition, *span):
            if record.key == self._key and _time_s(record) > self._previous_end_s:
                # An instance type's prices have this key too, if it is named like the job.
                story.records += [r for r in [decoded(record)] if r["type"] == "quote"]
        story.records = in_order(story.records)

    async def _likeliest_first(self, topic: str) -> list[tuple[Partition, Span]]:
        """List a topic's partitions, beginning with the one for the job's key."""
        partitions = self._partitions[topic]
        keyed = partition_number(Message(topic, self._key, None), len(partitions))
        spans = await self._log.spans(partitions)
        return sorted(spans.items(), key=lambda item: item[0].number != keyed)


def decoded(record: Record) -> AnyDecision:
    return msgspec.json.decode(record.value or b"", type=AnyDecision)


def origin_of(letter: AnyDecision) -> Origin:
    return letter["topic"], letter["partition"], letter["offset"]


def in_order(records: list[AnyDecision]) -> list[AnyDecision]:
    """Sort one job's records. Its ending comes last, also after a quote that led to it."""
    return sorted(records, key=lambda record: (record["type"] in ENDINGS, _order(record)))


def _time_s(record: Record) -> float:
    return parse_time(decoded(record)["time"])


def _order(decision: AnyDecision) -> list[int]:
    """Give a decision's slot, and its number in that slot."""
    return [int(part) for part in decision["id"].split(":")[-2:]]
