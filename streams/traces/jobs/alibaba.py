"""The pod lists of Alibaba's GPU cluster trace."""

from collections.abc import Iterator

from streams.events import JobRequest
from streams.traces.jobs.sizing import Need, log_name, logged_job, start_s
from streams.traces.tables import Header, Table, TableFormat


def _read(table: Table) -> Iterator[JobRequest]:
    origin_s, name = start_s(table.options), log_name(table.file)
    for row in table:
        if not row.has("scheduled"):
            table.skip("pods that were never scheduled")
            continue
        if not row.has("deleted"):
            table.skip("pods that had not ended")
            continue
        gpu = row.number("gpus") if row.has("gpus") else 0
        if gpu == 1 and row.has("gpu_milli"):
            gpu = row.number("gpu_milli") / 1000
        memory_gib = row.number("memory_mib") / 1024 if row.has("memory_mib") else 0
        yield from logged_job(
            row,
            f"{name}/{row.text('name') or row.line}",
            origin_s + row.number("created"),
            row.number("deleted") - row.number("scheduled"),
            Need(row.number("cpu_milli") / 1000, memory_gib, gpu, machines=1),
        )


FORMAT = TableFormat(
    "Alibaba's pod list",
    Header(
        name="name",
        cpu_milli="cpu_milli",
        memory_mib="memory_mib",
        gpus="num_gpu",
        gpu_milli="gpu_milli",
        created="creation_time",
        scheduled="scheduled_time",
        deleted="deletion_time",
        optional=["memory_mib", "gpus", "gpu_milli"],
    ),
    _read,
)
