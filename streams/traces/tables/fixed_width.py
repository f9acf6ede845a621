"""Columns that are set apart by blanks, and whose widths a rule under the header shows."""

import re
from collections.abc import Iterable, Iterator

_RULE = re.compile(r" *-+( +-+)+ *")
_NUMERALS = re.compile(r" *[0-9][0-9:.-]*")


def split_at_blanks(lines: Iterable[str]) -> Iterator[list[str]]:
    """Yield each line's cells. Below a rule they may be empty, or hold blanks."""
    ends: list[int] = []
    cells: list[str] = []
    for line in lines:
        if _RULE.fullmatch(line):
            ruled = [dashes.end() for dashes in re.finditer("-+", line)]
            ends = ruled if len(ruled) == len(cells) else ends
        cells = (ends and _in_columns(line, ends)) or line.split()
        yield cells


def _in_columns(line: str, ends: list[int]) -> list[str] | None:
    """Cut a line that was padded by bytes, as C programs do, or else by characters."""
    if not line.isascii():
        by_bytes = _cut(line.encode(errors="surrogateescape").decode("latin-1"), ends)
        if by_bytes:
            return [cell.encode("latin-1").decode(errors="surrogateescape") for cell in by_bytes]
    return _cut(line, ends)


def _cut(line: str, ends: list[int]) -> list[str] | None:
    cells, start, shift = [], 0, 0
    for ruled_end in ends:
        end = ruled_end + shift
        if line[end : end + 1].strip():
            # A number or a duration that is too wide pushes the rest of its line along.
            wide = _NUMERALS.match(line, start)
            if not wide or wide.end() <= end or line[start + bool(start)] == " ":
                return None
            end = wide.end()
        cells.append(line[start:end])
        start, shift = end, end - ruled_end
    return None if line[start:].strip() else cells
