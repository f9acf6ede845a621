"""Turn a file's lines into cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress

from streams.traces.files import TraceFile
from streams.traces.tables.fixed_width import split_at_blanks

Record = tuple[int, list[str]]
"""The number of a row's first line, and its cells."""

BLANKS = " "
_QUOTING = (",", ";", "\t")
_MAX_FIRST_LINE_CHARACTERS = 64 * 1024
# Marks that names, numbers and times seldom hold, and any marks at all.
_MARKS = re.compile(r"""[^\w \t:.,/=+"'()\[\]-]+"""), re.compile(r'[^\w \t"]+|__+')
_QUOTED_WHOLE = re.compile(r'"([^"]*(?:""[^"]*)*)"[,;\t]*')
_COLOUR = re.compile(r"\x1b\[[0-9;]*[mK]")
_UNDECODED_NO_BREAK_SPACE = "\udca0"


def text_lines(file: TraceFile, *, is_progress: bool = False) -> Iterator[str]:
    """Yield every line. Bytes of an unknown code page stay as surrogates, for `Row` to refuse."""
    for first_number, lines in file.line_batches(is_progress=is_progress):
        for number, line in enumerate(lines, first_number):
            try:
                text = line.decode()
            except UnicodeDecodeError:
                text = _from_code_page(file, number, line)
            yield _COLOUR.sub("", text) if "\x1b" in text else text


def _from_code_page(file: TraceFile, number: int, line: bytes) -> str:
    encoding = file.options.encoding
    if encoding is None:
        return line.decode("ascii", "surrogateescape").replace(_UNDECODED_NO_BREAK_SPACE, " ")
    try:
        return line.decode(encoding)
    except (UnicodeError, LookupError):
        cause = f"the text is neither UTF-8 nor {encoding}"
        raise file.error(cause, "give its code page with --encoding", f"line {number}") from None


def has_quoting(line: str, delimiter: str) -> bool:
    """Say from its first line whether a table quotes cells; with pipes or blanks, few do."""
    return delimiter in _QUOTING or (line.startswith('"') and len(delimiter) == 1)


def splittings(line: str) -> Iterator[tuple[str, list[str]]]:
    """Yield each delimiter that a table's first line may have, with the cells that it gives."""
    for delimiter in _delimiters(line) if len(line) < _MAX_FIRST_LINE_CHARACTERS else ():
        with suppress(csv.Error):
            cells = next(split([line], delimiter, has_quoting(line, delimiter)))
            if len(cells) > 1:
                yield delimiter, cells


def _delimiters(line: str) -> list[str]:
    """List the usual delimiters, and any marks that recur. "^|^" must come ahead of "|"."""
    recurring = (mark for marks in _MARKS for mark in Counter(marks.findall(line)).most_common(2))
    own = [mark for mark, count in recurring if count > 1 and mark.strip(",;")]
    ahead = [mark for mark in own if len(mark) > 1 and _hides_a_delimiter(line, mark)]
    return list(dict.fromkeys([*ahead, *_QUOTING, "|", *own, BLANKS]))


def _hides_a_delimiter(line: str, mark: str) -> bool:
    """Tell "^|^" from the ");" of "Start (CET);End (CET);Price"."""
    cells = line.strip().split(mark)
    is_bare = all(cell.isalnum() for cell in cells if cell)
    return is_bare or (mark == mark[::-1] and "|" in mark and "|" not in "".join(cells))


def split(lines: Iterable[str], delimiter: str, quoting: bool) -> Iterator[list[str]]:
    """Yield the trimmed cells of each record. Broken quoting raises `csv.Error`."""
    records: Iterator[list[str]]
    if quoting:
        unwrapped = (_unwrapped(line, delimiter) + "\n" for line in lines)
        records = csv.reader(unwrapped, delimiter=delimiter, skipinitialspace=True, strict=True)
    elif delimiter == BLANKS:
        records = split_at_blanks(lines)
    else:
        records = (line.split(delimiter) for line in lines)
    return (list(map(str.strip, cells)) for cells in records)


def _unwrapped(line: str, delimiter: str) -> str:
    """Undo the quoting of a spreadsheet that took the whole line for one cell."""
    line = line.rstrip(" ")
    if line.startswith('"') and (whole := _QUOTED_WHOLE.fullmatch(line)) and delimiter in whole[1]:
        return whole[1].replace('""', '"')
    return line
