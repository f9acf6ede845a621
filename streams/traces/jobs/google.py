"""The task events of Google's cluster trace of 2011. A run from SCHEDULE to FINISH is a job."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import NamedTuple

from streams.events import JobRequest
from streams.traces.files import TraceFile
from streams.traces.jobs.sizing import Need, logged_job, start_s
from streams.traces.tables import Positions, Row, Table, TableFormat

# The trace begins at 19:00 in New York, which its clock calls 600 s.
_START_S = datetime(2011, 5, 1, 22, 50, tzinfo=UTC).timestamp()
_BEFORE_TRACE_US, _AFTER_TRACE_US = 0, 2**62
_SUBMIT, _SCHEDULE, _FINISH = 0, 1, 4
_CUT_SHORT = frozenset({2, 3, 5, 6})
_UPDATES = frozenset({7, 8})
_NO_END = "runs with no end in the log"


class _Run(NamedTuple):
    submitted_us: float
    scheduled_us: float
    need: Need | None


@dataclass
class _Log:
    """The state carried from one file of the log to the next, since a run may span many."""

    submitted_us: dict[str, float] = field(default_factory=dict)
    running: dict[str, _Run] = field(default_factory=dict)
    part_names: set[str] = field(default_factory=set)
    latest_us: float = 0
    latest_skipped: Counter[str] = field(default_factory=Counter)

    def loose_ends(self) -> Counter[str]:
        never = {"tasks that were never scheduled": len(self.submitted_us)}
        return Counter({_NO_END: len(self.running), **never})


def is_part_of_log(file: TraceFile) -> bool:
    """Say whether a file that was read is such a part, whose jobs may all end in later ones."""
    return file.name in file.carried.get(FORMAT.name, _Log()).part_names


def _read(table: Table) -> Iterator[JobRequest]:
    log: _Log = table.file.carried.setdefault(FORMAT.name, _Log())
    log.part_names.add(table.file.name)
    if next(table.preview()).number("time") < log.latest_us:
        cause = "this part begins before the one ahead of it ends"
        raise table.file.error(cause, "give each part once, named so that they sort by time")
    # Unfinished tasks are counted as skipped only in the last file.
    log.latest_skipped -= log.loose_ends()
    for row in table:
        yield from _take(row, log)
    table.file.skipped += log.loose_ends()
    log.latest_skipped = table.file.skipped


def _take(row: Row, log: _Log) -> Iterator[JobRequest]:
    table, task = row.table, f"{row.number('job'):.0f}.{row.number('task'):.0f}"
    time_us, event = row.number("time"), row.number("event")
    if time_us < _AFTER_TRACE_US:
        log.latest_us = time_us
    if event == _SUBMIT:
        log.submitted_us[task] = time_us
    elif event == _SCHEDULE:
        table.skip(_NO_END, int(task in log.running))
        log.running[task] = _Run(log.submitted_us.pop(task, 0) or time_us, time_us, _need(row))
    elif event in _CUT_SHORT:
        log.submitted_us.pop(task, None)
        log.running.pop(task, None)
        table.skip("tasks that were evicted, failed, killed or lost")
    elif event == _FINISH:
        run = log.running.pop(task, None)
        if not run or run.scheduled_us == _BEFORE_TRACE_US or time_us > _AFTER_TRACE_US:
            table.skip("runs that began or ended outside the log")
        elif not run.need:
            table.skip("runs of unknown size")
        else:
            time_s = start_s(table.options, _START_S) + run.submitted_us / 1e6
            run_s = (time_us - run.scheduled_us) / 1e6
            name = f"google/{task}/{run.scheduled_us:.0f}"
            yield from logged_job(row, name, time_s, run_s, run.need, row.text("user"))
    elif event not in _UPDATES:
        raise row.bad("event", "is not an event type from 0 to 8")


def _need(row: Row) -> Need | None:
    if not row.has("cpu"):
        return None
    use = row.table.options.use
    memory_gib = row.number("memory") * use("machine_memory_gib") if row.has("memory") else 0
    return Need(row.number("cpu") * use("machine_cpus"), memory_gib, machines=1)


# Data frames and spreadsheets add ".0", or marks between the thousands.
_WHOLE, _ANY = r"[0-9][0-9.,\s]*", ".*"
FORMAT = TableFormat(
    "Google's task events of 2011",
    Positions(
        time=_WHOLE,
        missing_info=f"({_WHOLE})?",
        job=_WHOLE,
        task=_WHOLE,
        machine=f"({_WHOLE})?",
        event="[0-8]([.,]0)?",
        user=_ANY,
        scheduling_class="([0-3]([.,]0)?)?",
        priority=f"({_WHOLE})?",
        cpu=_ANY,
        memory=_ANY,
        disk=_ANY,
        constraint=_ANY,
    ),
    _read,
)
