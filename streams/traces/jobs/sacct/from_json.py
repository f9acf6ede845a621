"""The output of `sacct --json`, from Slurm 21.08 on. Each job is read as a row of a table."""

import re
from collections.abc import Iterator
from typing import Any

from streams.errors import InputError, quoted
from streams.events import JobRequest
from streams.traces.files import TraceFile
from streams.traces.jobs.sacct import FORMATS
from streams.traces.jobs.sacct.layouts import EXPORT
from streams.traces.jobs.sacct.rows import job_in
from streams.traces.json_cursor import JsonCursor
from streams.traces.tables import Row, Table

_OPENING = re.compile(rb'\{\s*("(meta|errors|warnings)"\s*:.*?)?"jobs"\s*:\s*\[', re.DOTALL)
_HEADER = "JobID|Cluster|Account|Submit|Start|End|ElapsedRaw|TimelimitRaw|State|NCPUS|AllocTRES"
# Slurm's marks for "not set" and "infinite" are the largest numbers of 32 bits.
_NOT_SET = 2**32 - 2


class _Entry(Row):
    def error(self, cause: str, mend: str = "correct or remove the entry") -> InputError:
        return self.table.file.error(cause, mend.replace("row", "entry"), f"job {self.line}")


def recognises(head: bytes) -> bool:
    """Tell the format by its first keys."""
    return _OPENING.match(head) is not None


def read(file: TraceFile) -> Iterator[JobRequest]:
    """Yield the jobs in the file's order."""
    columns = FORMATS[0].layout(_HEADER.split("|"), file.options)
    assert columns
    table = Table(file, FORMATS[0], [], _HEADER, "|", columns)
    for number, job in enumerate(_jobs(file), 1):
        if _at(job, "time", "submission") is None:
            cause = "it has no `time.submission`, so this is not the JSON of `sacct`"
            raise file.error(cause, EXPORT, f"job {number}")
        yield from job_in(_Entry(table, number, _cells(job)))


def _jobs(file: TraceFile) -> Iterator[dict[str, object]]:
    cursor = JsonCursor(file)
    # Several answers may have been appended to one file.
    while cursor.peek():
        for key in cursor.fields():
            if key == "jobs":
                yield from (_job(cursor) for _ in cursor.members("[", "]"))
            elif (value := cursor.value()) and key == "errors":
                file.warnings.add(f"sacct reported errors, so jobs may be missing: {quoted(value)}")


def _job(cursor: JsonCursor) -> dict[str, object]:
    job = {}
    for key in cursor.fields():
        if key == "steps" and cursor.peek() == "[":
            # There may be thousands.
            for _ in cursor.members("[", "]"):
                cursor.value()
        else:
            job[key] = cursor.value()
    return job


def _cells(job: dict[str, object]) -> list[str]:
    start, end = (_at(job, "time", key) for key in ("start", "end"))
    elapsed, state = _at(job, "time", "elapsed"), _at(job, "state", "current")
    resources = _resources(job, "allocated") or _resources(job, "requested")
    values = [
        _id(job),
        _at(job, "cluster") or _at(job, "association", "cluster"),
        _at(job, "account") or _at(job, "association", "account") or _at(job, "user"),
        _at(job, "time", "submission"),
        start or "Unknown",
        end or "Unknown",
        elapsed,
        _at(job, "time", "limit"),
        " ".join(map(str, state)) if isinstance(state, list) else state,
        None if "cpu" in resources else _at(job, "required", "CPUs"),
        ",".join(f"{name}={count}" for name, count in resources.items()),
    ]
    return [
        "" if value is None else str(value).encode(errors="replace").decode() for value in values
    ]


def _id(job: dict[str, object]) -> object:
    """Name a job as `sacct` does in a table, so that either export gives the same id."""
    for group, part, mark in ("array", "task_id", "_"), ("het", "job_offset", "+"):
        if (whole := _at(job, group, "job_id")) and (index := _at(job, group, part)) is not None:
            return f"{whole}{mark}{index}"
    return _at(job, "job_id")


def _resources(job: dict[str, object], which: str) -> dict[str, object]:
    listed = _at(job, "tres", which)
    return {
        "/".join(str(part) for key in ("type", "name") if (part := _at(each, key))): count
        for each in (listed if isinstance(listed, list) else ())
        if (count := _at(each, "count")) is not None
    }


def _at(value: Any, *keys: str) -> Any:
    """Follow the keys to a value, or to None. Newer versions wrap a number that may be unset."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    if isinstance(value, dict) and "number" in value:
        value = value["number"] if value.get("set", True) and not value.get("infinite") else None
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return None if value in (_NOT_SET, _NOT_SET + 1, -1, -2) else value
