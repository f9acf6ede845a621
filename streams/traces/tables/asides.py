"""Lines within a table that are none of its rows."""

import re
from collections.abc import Sequence

UNITS = "rows of units"
_TOTALS = frozenset({"total", "totals", "sum", "summe", "average", "mean"})
_RULE = re.compile(r"[-+=|: ]*")
_CLOSING = re.compile(
    r"\W*(end of|eof|trailer|(number of |[0-9]+ )?(rows|records|lines)|(row|record)? ?count"
    r"|source|generated|created|exported|copyright|notes?)\b|©",
    re.IGNORECASE,
)
_MAX_CLOSING_CELLS = 3


def is_rule(text: str) -> bool:
    """Say whether a line only draws a border."""
    return ("---" in text or "===" in text) and _RULE.fullmatch(text) is not None


def aside(cells: Sequence[str], width: int, fields: int, *, is_first: bool) -> str | None:
    """Name such a line as `Table.skip` does. Of the table's `width` columns, `fields` are read."""
    if not any(cells[1:]):
        return "lines of one cell, such as notes"
    if is_first and not any(map(str.isdigit, "".join(cells))):
        return UNITS
    if len(cells) < width or "" in cells:
        if cells[0].lower() in _TOTALS:
            return "rows of totals"
        first, *rest = filter(None, cells)
        # A letter may say what kind of line it is.
        words = rest[0] if len(first) == 1 and rest else first
        if len(rest) < min(_MAX_CLOSING_CELLS, fields - 1) and _CLOSING.match(words):
            return "closing lines"
    return None
