"""Turn a market's input topics back into a trace."""

from collections import defaultdict
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict, TypeVar

from brokerd.config import Config
from brokerd.daemon.inputs.entries import decode_records
from brokerd.daemon.inputs.simulation import is_providers_report
from brokerd.daemon.state.recorded_config import recorded_provider
from brokerd.daemon.steps.history import PastStep
from brokerd.daemon.steps.outages import OutageWatch
from brokerd.daemon.topics.partitions import published
from streams.events import JobRequest, Origin, Stamped
from streams.log.interface import Log
from streams.log.reading import read_range
from streams.records import DeadLetter
from streams.times import parse_time
from streams.traces.sorting import Sorter

T = TypeVar("T")


class _Events(TypedDict):
    late: int


class _Step(PastStep):
    events: _Events
    open_jobs: int
    config: NotRequired[dict[str, Any]]


@dataclass
class Recording:
    """What was saved, and what a replay of it cannot repeat."""

    events: int = 0
    left_out: int = 0
    expired: bool = False
    late_events: int = 0
    missed_slots: int = 0
    reports: int = 0
    """What an external provider said of its VMs and runs, which a replay does not have."""
    timed_jobs: int = 0


class _RealWork:
    """Who ran the market's jobs, and how much work each took."""

    def __init__(self, config: Config) -> None:
        self.provider: str = config.provider
        # An id may be used again, so each has the time and the work of all its completions.
        self._completions: defaultdict[str, list[tuple[float, float]]] = defaultdict(list)

    def add(self, step: _Step) -> None:
        if "config" in step:
            self.provider = recorded_provider(step["config"])
        elif step["clock"] == "events":
            self.provider = "simulated"
        for job_id, work_s in step.get("finished", {}).items():
            self._completions[job_id].append((parse_time(step["time"]), work_s))

    def timed(self, stamped: Stamped) -> Stamped | None:
        """Give a request for a job that has completed, with its `actual_duration`."""
        if type(job := stamped.event) is JobRequest:
            for time_s, work_s in self._completions.get(job.id, ()):
                if time_s >= stamped.time_s:
                    timed = job.model_copy(update={"actual_duration": work_s})
                    return stamped._replace(event=timed)
        return None


async def record(log: Log, config: Config, into: Sorter) -> Recording:
    """Collect the retained input, less the records that are invalid or became dead letters."""
    topics, recording = config.topics, Recording()
    refused: set[Origin] = {
        (letter["topic"], letter["partition"], letter["offset"])
        async for letter in _retained(log, topics.dead_letters, DeadLetter)
    }
    work = await _read_ledger(log, config, recording)
    for partition, span in (await log.spans(await topics.input_partitions(log))).items():
        recording.expired |= span.start > 0
        async for stored in read_range(log, partition, *span):
            (entry,) = decode_records(config, partition, [stored])
            content = entry.content
            if isinstance(content, str) or (*partition, stored.offset) in refused:
                recording.left_out += 1
            elif not isinstance(content, Stamped):
                continue
            elif work.provider == "external" and is_providers_report(content.event):
                recording.reports += 1
            else:
                timed = work.timed(content)
                recording.events += 1
                recording.timed_jobs += timed is not None
                into.add([timed or content])
    return recording


async def _read_ledger(log: Log, config: Config, recording: Recording) -> _RealWork:
    work, outages, is_oldest = _RealWork(config), OutageWatch(), True
    async for step in _retained(log, config.topics.ledger, _Step):
        lost = outages.lost_slot(step, is_first=is_oldest and "from_offsets" in step)
        recording.missed_slots += lost and step["open_jobs"] > 0
        recording.late_events += step["events"]["late"]
        work.add(step)
        is_oldest = False
    return work


async def _retained(log: Log, topic: str, shape: type[T]) -> AsyncIterator[T]:
    async for each in published(log, await log.spans(await log.partitions(topic)), shape):
        yield each
