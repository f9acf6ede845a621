"""Send one job, and read the market's answer from the step that takes it."""

import asyncio
import random
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from brokerd.cli.connection import never_ran
from brokerd.cli.stories.search import Story, decoded, in_order, origin_of
from brokerd.config import Config
from brokerd.daemon.topics import offsets
from brokerd.daemon.topics.rights import submit_writer_id
from streams.events import JobRequest, Origin
from streams.log.interface import FencedError, Log, Message, Partition, Reader
from streams.log.reading import closing
from streams.records import AnyDecision
from streams.times import parse_time

_POLL_S = 0.1
# Commands that send at the same moment fence each other, as they share a transactional id.
_RETRIES = 8
_FIRST_RETRY_S = 0.1


@asynccontextmanager
async def submitted(
    log: Log, config: Config, request: JobRequest, payload: bytes
) -> AsyncIterator["Submission"]:
    topics = config.topics
    names = topics.ledger, topics.placements, topics.prices, topics.dead_letters
    partitions = [await log.partitions(name) for name in names]
    if not all(partitions):
        raise never_ran(config)
    spans = await log.spans([partition for some in partitions for partition in some])
    async with closing(await log.open_reader({p: span.end for p, span in spans.items()})) as reader:
        # Whoever may not read the answer should fail before the job is sent.
        await reader.poll(0)
        origin = await _send(log, config, Message(topics.jobs, request.id.encode(), payload))
        yield Submission(log, config, reader, list(spans), request, origin)


async def _send(log: Log, config: Config, message: Message) -> Origin:
    async def commit() -> Origin:
        async with closing(await log.open_writer(submit_writer_id(config))) as writer:
            ((partition, offset),) = (await writer.commit([message])).items()
        return *partition, offset

    for retry in range(_RETRIES):
        with suppress(FencedError):
            return await commit()
        await asyncio.sleep(random.uniform(0, _FIRST_RETRY_S * 2**retry))
    return await commit()


class Submission:
    """A job that has been sent, and a reader of all that the market has written since."""

    def __init__(
        self,
        log: Log,
        config: Config,
        reader: Reader,
        outputs: list[Partition],
        request: JobRequest,
        origin: Origin,
    ) -> None:
        self.story = Story(request=request)
        self.letter: AnyDecision | None = None
        """Its dead letter, if it became one."""
        self._log, self._topics, self._reader, self._outputs = log, config.topics, reader, outputs
        self._request, self._origin = request, origin
        self._read_at_s: float | None = None
        """The last boundary, once the market has read the job."""

    async def wait_for_answer(self) -> None:
        """Complete the story up to the first boundary at which the market considers the job."""
        while True:
            await self._read_on()
            if (read_at_s := self._read_at_s) is None:
                continue
            # A transaction shows in its partitions one after another.
            ends = await self._log.written_ends(self._outputs)
            while any(self._reader.position(partition) < end for partition, end in ends.items()):
                await self._read_on()
            if self.letter or read_at_s >= self._request.time.timestamp():
                return

    async def _read_on(self) -> None:
        story, key = self.story, self._request.id.encode()
        for (topic, _), records in (await self._reader.poll(_POLL_S)).items():
            if topic == self._topics.ledger:
                for step in map(decoded, records):
                    self._note_step(step)
            elif topic == self._topics.dead_letters:
                for letter in map(decoded, records):
                    if origin_of(letter) == self._origin:
                        self.letter = letter
            else:
                # An instance type's prices have this key too, if it is named like the job.
                keyed = (decoded(record) for record in records if record.key == key)
                story.records = in_order([*story.records, *(r for r in keyed if "job_id" in r)])

    def _note_step(self, step: AnyDecision) -> None:
        topic, number, offset = self._origin
        self.story.now_s = parse_time(step["time"])
        read_to = offsets.from_record(step["offsets"]).get(Partition(topic, number), 0)
        if step["type"] == "slot" and read_to > offset:
            self._read_at_s = self.story.now_s
