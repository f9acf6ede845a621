"""The Standard Workload Format of the Parallel Workloads Archive."""

import re
from collections.abc import Iterator

from streams.events import JobRequest
from streams.traces.jobs.sizing import Need, log_name, logged_job, start_s
from streams.traces.tables import Positions, Row, Table, TableFormat

_FIELDS = (
    "number submit wait run_time processors cpu_time used_memory requested_processors "
    "requested_time requested_memory status user group executable queue partition "
    "preceding_job think_time"
)
_START = re.compile(r";\s*UnixStartTime:\s*([0-9]{1,10})\b", re.IGNORECASE)
_KIB_PER_GIB = 2**20
# A job that was swapped out has a line for each part, beside the one for the whole.
_PARTS = frozenset("234")


def _read(table: Table) -> Iterator[JobRequest]:
    stated = _START.search("\n".join(table.preamble))
    origin_s = (stated and int(stated[1])) or start_s(table.options)
    if origin_s == table.options.log_start_s:
        table.options.use("log_start_s")
    name = log_name(table.file)
    for row in table:
        submit_s, run_s = row.number("submit"), row.number("run_time")
        cpu = _first_known(row, "processors", "requested_processors")
        if row.raw("status") in _PARTS:
            table.skip("rows for parts of a job")
        elif submit_s < 0 or run_s < 0 or not cpu:
            table.skip("jobs of unknown time or size")
        else:
            memory_gib = _first_known(row, "requested_memory", "used_memory") * cpu / _KIB_PER_GIB
            yield from logged_job(
                row,
                f"{name}/{row.text('number')}",
                origin_s + submit_s,
                run_s,
                Need(cpu, memory_gib),
                "" if row.raw("user") == "-1" else row.text("user"),
                _limit_s,
            )


def _limit_s(row: Row) -> float:
    return _first_known(row, "requested_time")


def _first_known(row: Row, *fields: str) -> float:
    for field in fields:
        if row.raw(field) != "-1" and (amount := row.number(field)) > 0:
            return amount
    return 0


FORMAT = TableFormat(
    "the Standard Workload Format",
    Positions(**dict.fromkeys(_FIELDS.split(), r"-?[0-9]+([.,][0-9]*)?")),
    _read,
    comment=";",
)
