"""Any other table, read by the events' field names or by the user's mapping of columns."""

from functools import partial

from streams.traces.generic import columns, jobs, prices
from streams.traces.tables import TableFormat

_NAME = "any table with the events' field names or a --column FIELD=HEADER for each"
FORMATS = (
    TableFormat(_NAME, partial(columns.complete, columns.SPOT), prices.read_spot),
    TableFormat(_NAME, partial(columns.complete, columns.POWER), prices.read_power),
    TableFormat(_NAME, partial(columns.complete, columns.JOBS), jobs.read),
    TableFormat(_NAME, columns.incomplete, columns.ask_for_columns, only_explains=True),
)
