"""Reports whose lines begin with their kind: C and T for comments, I or H for headers, D for data.

AEMO and ISO New England write these. One report may hold several tables.
"""

import re
from collections.abc import Callable, Iterator

from streams.traces.tables.splitting import Record

HEADER_TAGS = ("I", "H")
_COMMENT_LINE = re.compile(r'"?C"?[,;\t]')
_DATA_LINE = re.compile(r'"?D"?[,;\t]')


def is_comment_line(line: str) -> bool:
    return _COMMENT_LINE.match(line) is not None


def is_data_line(line: str) -> bool:
    return _DATA_LINE.match(line) is not None


class Report:
    """Picks one kind of table from the records below its first header."""

    def __init__(self, is_own_header: Callable[[list[str]], object]) -> None:
        self._is_own_header = is_own_header
        self.other_rows = 0
        self.is_closed = False
        """Whether a closing line has followed the latest data."""

    def own(self, records: Iterator[Record]) -> Iterator[Record]:
        """Yield the table's headers and rows, and lines without a tag."""
        is_own = below_header = True
        for line, cells in records:
            tag = cells[0] if cells else ""
            if tag in ("C", "T"):
                self.is_closed = True
            elif tag in HEADER_TAGS and self._is_own_header(cells):
                is_own = below_header = True
                yield line, cells
            elif tag in HEADER_TAGS:
                # ISO New England's second header gives the units.
                is_own = is_own and below_header and tag == "H"
            elif tag == "D":
                below_header = self.is_closed = False
                self.other_rows += not is_own
                if is_own:
                    yield line, cells
            else:
                yield line, cells
