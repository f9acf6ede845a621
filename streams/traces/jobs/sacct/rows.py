"""Turn the rows of `sacct` into jobs."""

import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import islice

from streams.events import JobRequest
from streams.traces.cells import duration_s, in_row_order, local_moment, moment_after
from streams.traces.jobs.sacct.layouts import EXPORT, TIME, given_names
from streams.traces.jobs.sizing import Need, logged_job
from streams.traces.tables import Row, Table, column_key
from streams.traces.tables.splitting import BLANKS

_AMOUNT = re.compile(r"([0-9]{1,15}(?:\.[0-9]+)?)([KMGTP]?)([nc?]?)")
_GPUS = re.compile(r"gpu(?::[^:=,]+)?[:=]([0-9]{1,9})\b")
_ROWS_TO_JUDGE = 100
_UNFINISHED = ("RUNNING", "PENDING", "SUSPENDED")
_NO_LIMIT = ("UNLIMITED", "PARTITION", "INVALID")
_CUT = "+"
_STEP_NAMES = ("batch", "extern")
_OF_JOBS_ONLY = ("partition", "limit", "limit_minutes")
# Some versions leave Slurm's "per CPU" flag in the number of MiB.
_PER_CPU_FLAG_MIB = 2**31


def read(table: Table) -> Iterator[JobRequest]:
    if not table.header and table.names == given_names(table.options):
        table.options.use("sacct_fields")
    for number, line in enumerate([] if table.header else table.preamble, 1):
        if TIME.search(line) and table.delimiter.strip() and table.delimiter in line:
            cause = "the first job does not fit the fields, perhaps for a line break in its text"
            raise table.file.error(cause, EXPORT, f"line {number}")
    if {row.raw("id")[-2:] for row in islice(table.preview(), _ROWS_TO_JUDGE)} == {".0"}:
        cause = 'the job ids all end in ".0", which marks a step'
        raise table.file.error(cause, "use the file as sacct wrote it")
    latest_job = None
    for row in table:
        if _is_step(row, latest_job):
            table.skip("rows of job steps")
        else:
            latest_job = row
            yield from job_in(row)


def job_in(row: Row) -> Iterator[JobRequest]:
    """Yield the job of a row that is no step, or count it as skipped."""
    table = row.table
    if row.raw("state").upper().startswith(_UNFINISHED) or row.raw("end") == "Unknown":
        table.skip("jobs that had not ended")
    elif "start" in table.columns and (not row.has("start") or row.raw("start") == "Unknown"):
        table.skip("jobs that never started")
    else:
        submitted = in_row_order(row, local_moment(row, "submit", UTC))
        run_s, need = _run_s(row, submitted), _need(row)
        if run_s and not (row.has("cpus") or need.cpu or need.gpu):
            table.skip("jobs of unknown size")
            return
        yield from logged_job(
            row,
            # Not the file's name: exports of successive months repeat the jobs that span both.
            f"{row.text('cluster') or 'slurm'}/{_id(row) if run_s else ''}",
            submitted.timestamp(),
            run_s,
            need,
            _customer(row),
            _limit_s,
        )


def _is_step(row: Row, latest_job: Row | None) -> bool:
    job_id = row.raw("id")
    if "." in job_id or "." in row.raw("raw_id"):
        return True
    if not (job_id.endswith(_CUT) and latest_job and latest_job.raw("id").startswith(job_id[:-1])):
        return False
    # The dot was cut off, or this is a later task of the array. Those share a time of submission.
    is_submit = column_key(row.table.names[row.table.columns["submit"]]) == "submit"
    return (
        row.raw("name") in _STEP_NAMES
        or any(latest_job.has(field) and not row.has(field) for field in _OF_JOBS_ONLY)
        or (is_submit and not row.has("raw_id") and row.raw("submit") > latest_job.raw("submit"))
    )


def _whole(row: Row, field: str) -> str:
    """Give a cell, unless its column was too narrow for it."""
    if (text := row.raw(field)).endswith(_CUT):
        raise row.bad(field, "was cut short by sacct, to fit its column", EXPORT)
    return text


def _id(row: Row) -> str:
    field = "raw_id" if row.raw("id").endswith(_CUT) and row.has("raw_id") else "id"
    _whole(row, field)
    return row.text(field)


def _customer(row: Row) -> str:
    if row.table.delimiter == BLANKS and row.raw("customer").endswith(_CUT):
        row.table.skip("customers' names that sacct cut short")
        return ""
    return row.text("customer")


def _run_s(row: Row, submitted: datetime) -> float:
    if row.has("elapsed"):
        _whole(row, "elapsed")
        return duration_s(row, "elapsed", slurm=True)
    start = moment_after(row, "start", submitted, UTC)
    return (moment_after(row, "end", start, UTC) - start).total_seconds()


def _limit_s(row: Row) -> float:
    for field in "limit", "limit_minutes":
        if row.has(field) and not row.raw(field).upper().startswith(_NO_LIMIT):
            _whole(row, field)
            return duration_s(row, field, unit_s=60, slurm=True)
    return 0


def _need(row: Row) -> Need:
    options = row.table.options
    if options.shapes is None and not options.any_type and row.has("cpus"):
        # A job then gets a VM for each core, whatever else it had.
        return Need(_count(row, "cpus"))
    resources = dict(item.partition("=")[::2] for item in _whole(row, "resources").split(","))

    def count(field: str, key: str) -> float:
        if row.has(field):
            return _count(row, field)
        return _amount(row, "resources", resources.get(key, "0"))[0]

    cpu, nodes = count("cpus", "cpu"), count("nodes", "node")
    memory_mib = 0.0
    if "mem" in resources:
        memory_mib, _ = _amount(row, "resources", resources["mem"], memory=True)
    elif row.has("memory"):
        memory_mib, per = _amount(row, "memory", _whole(row, "memory"), memory=True)
        if memory_mib >= _PER_CPU_FLAG_MIB:
            memory_mib, per = memory_mib - _PER_CPU_FLAG_MIB, "c"
        memory_mib *= {"c": cpu, "n": nodes or 1}.get(per, 1)
    # The total of all GPUs comes beside that of each model.
    gpus = _GPUS.findall(row.raw("resources")) or _GPUS.findall(_whole(row, "gres"))
    gpu = max(map(int, gpus), default=0)
    return Need(cpu, memory_mib / 1024, gpu, nodes or math.inf)


def _count(row: Row, field: str) -> float:
    text = _whole(row, field)
    return _amount(row, field, text)[0] if "K" in text else row.number(field)


def _amount(row: Row, field: str, text: str, *, memory: bool = False) -> tuple[float, str]:
    """Read "62.50G" or "4000Mc" as a count, or as MiB, and say what it is per."""
    if not (parts := _AMOUNT.fullmatch(text)):
        raise row.bad(field, "is not an amount as Slurm writes it")
    power = " KMGTP".index(parts[2]) - (2 if memory else 0) if parts[2] else 0
    return float(parts[1]) * 1024.0**power, parts[3]
