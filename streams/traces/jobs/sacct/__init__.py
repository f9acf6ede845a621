"""Slurm's accounting records, as `sacct` prints them."""

from streams.traces.jobs.sacct import layouts
from streams.traces.jobs.sacct.free_text import rejoined
from streams.traces.jobs.sacct.rows import read
from streams.traces.tables import TableFormat

_NAME = "the output of Slurm's `sacct`"
_MAPPED = {"time": "submit", "duration": "elapsed", "cpu": "cpus", "customer": "customer"}
FORMATS = (
    TableFormat(_NAME, layouts.header, read, mapped=_MAPPED, rejoin=rejoined),
    TableFormat(_NAME, layouts.headless, read, rejoin=rejoined),
    TableFormat(_NAME, layouts.lacking, layouts.ask_for_columns, only_explains=True),
    TableFormat(_NAME, layouts.unnamed, layouts.ask_for_fields, only_explains=True),
)
