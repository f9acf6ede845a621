"""Refuse a row whose cells may not lie under their headings."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice

from streams.traces.tables.numbers import number_readings
from streams.traces.tables.row import Row
from streams.traces.tables.splitting import BLANKS, Record

_ROWS_TO_JUDGE = 1000


class WidthCheck:
    """Checks the rows below one header. `records` gives a look at them from the first on."""

    def __init__(self, width: int, delimiter: str, records: Callable[[], Iterator[Record]]) -> None:
        self._width = width
        self._delimiter = delimiter
        self._records = records

    def check(self, row: Row) -> None:
        found = len(row.cells)
        if found > self._width and (any(row.cells[self._width :]) or not self._is_padded(row)):
            cause = f"the row has {found} cells, but the table has {self._width} columns"
            raise row.error(cause, self._mend())
        if found <= max(row.table.columns.values(), default=0):
            mend = "export the file again if it was cut short, or remove the row"
            raise row.error(f"the row ends after {found} cells", mend)

    def _is_padded(self, row: Row) -> bool:
        """Tell empty cells that were added from empty values that were pushed out of the table."""
        if len(row.cells) <= len(self._narrowest):
            return True
        last = self._width - 1
        usual = "".join(self._narrowest[last : last + 1])
        return (
            last in row.table.columns.values()
            and bool(usual and row.cells[last])
            and bool(number_readings(usual)) == bool(number_readings(row.cells[last]))
        )

    @cached_property
    def _narrowest(self) -> list[str]:
        rows = (cells for _, cells in islice(self._records(), _ROWS_TO_JUDGE))
        return min((cells for cells in rows if sum(map(bool, cells)) > 1), key=len, default=[])

    def _mend(self) -> str:
        if self._delimiter in (",", ";", "\t"):
            return f"put quotes around any value that holds {self._delimiter!r}"
        name = "blank" if self._delimiter == BLANKS else repr(self._delimiter)
        return f"take any {name} out of its values, or save the table as CSV"
