"""Jobs from any table."""

from collections.abc import Iterator
from datetime import datetime

from streams.events import JobRequest
from streams.traces.cells import duration_s, moment_after
from streams.traces.generic.columns import MACHINE_TIMES
from streams.traces.generic.times import Times
from streams.traces.jobs.sizing import Need, Size, default_bid, log_name, sized
from streams.traces.tables import Row, Table

_NO_RUN_TIME = "jobs without a run time"


def read(table: Table) -> Iterator[JobRequest]:
    times, name = Times(table, ["time"]), log_name(table.file)
    for number, row in enumerate(table, 1):
        run_s = duration_s(row, "duration", None) if row.has("duration") else None
        if run_s == 0 or (run_s is None and not (row.has("start") and row.has("end"))):
            table.skip(_NO_RUN_TIME)
            continue
        time = times.moment(row)
        if not (run_s := run_s or _start_to_end_s(row, time)):
            table.skip(_NO_RUN_TIME)
        elif size := _size(row):
            bid = row.number("bid") if row.has("bid") else default_bid(table.options, size, run_s)
            yield row.event(
                JobRequest,
                time=time,
                id=row.text("id") or f"{name}/{number}@{time.timestamp():.0f}",
                **size.as_fields(),
                duration=run_s,
                bid=bid,
                **_terms(row, time) | _machine_times(row, time),
            )


def _start_to_end_s(row: Row, submitted: datetime) -> float | None:
    if not (row.has("start") and row.has("end")):
        return None
    start = moment_after(row, "start", submitted)
    return (moment_after(row, "end", start) - start).total_seconds()


def _machine_times(row: Row, time: datetime) -> dict[str, float | None]:
    options = row.table.options
    if options.fleet == "pool":
        return {}
    times: dict[str, float | None] = {
        field: duration_s(row, field, None) for field in MACHINE_TIMES if row.has(field)
    }
    if options.fleet == "machines" and row.has("duration") and "actual_duration" not in times:
        times["actual_duration"] = _start_to_end_s(row, time)
    return times


def _size(row: Row) -> Size | None:
    count = row.number("count") if row.has("count") else 1
    if not (count >= 1 and count == int(count)):
        raise row.bad("count", "is not a whole number of at least 1")
    if row.has("cpu") and not row.has("instance_type"):
        memory_gib, gpu = (row.number(f) if row.has(f) else 0 for f in ("memory_gib", "gpu"))
        size = sized(row, Need(row.number("cpu"), memory_gib, gpu))
        return size and size._replace(vms=size.vms * int(count))
    name = row.text("instance_type") or row.table.options.use("instance_type")
    return Size(name or "", int(count))


def _terms(row: Row, time: datetime) -> dict[str, object]:
    options = row.table.options
    terms: dict[str, object] = {"customer": row.text("customer") or None}
    terms |= {field: row.flag(field) for field in ("interruptible", "divisible")}
    terms |= {field: row.number(field) for field in ("max_count", "penalty") if row.has(field)}
    if row.has("deadline"):
        terms["deadline"] = moment_after(row, "deadline", time)
    if row.has("max_wait"):
        terms["max_wait"] = duration_s(row, "max_wait", None)
    elif not row.has("deadline"):
        terms["max_wait"] = options.use("max_wait_s")
    return terms
