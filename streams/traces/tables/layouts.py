"""How a format knows the first line of its table, and where its fields are."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

from streams.traces.options import ReadOptions


class Columns(NamedTuple):
    """The column index of each field, and whether the table's first line is a header."""

    indexes: Mapping[str, int]
    from_header: bool = True
    names: tuple[str, ...] = ()
    """What the columns of a table without a header are called, if that is known."""


class Layout(Protocol):
    """Recognises a table's first line: given a line's cells, it returns the columns or None."""

    def __call__(self, cells: Sequence[str], options: ReadOptions, /) -> Columns | None: ...


@lru_cache(maxsize=1024)
def column_key(name: str) -> str:
    """Reduce a column's name to its letters and digits, in lower case."""
    return "".join(filter(str.isalnum, name.casefold()))


class Header:
    """Named columns in any order, whatever their case, spacing and punctuation.

    Each field lists its names, the preferred first: ``price="LMP | Price*"``. A `*` at the end
    stands for any rest. The fields named in `optional` may be missing.
    """

    def __init__(self, *, optional: Sequence[str] = (), **names: str) -> None:
        self._names = names
        self._required = names.keys() - set(optional)
        self._patterns = {
            field: [
                re.compile(column_key(name) + (".*" if name.rstrip().endswith("*") else ""))
                for name in choices.split("|")
            ]
            for field, choices in names.items()
        }

    def __call__(self, cells: Sequence[str], _: ReadOptions, /) -> Columns | None:
        indexes = self._indexes(cells)
        return Columns(indexes) if self._required <= indexes.keys() else None

    def __contains__(self, field: str) -> bool:
        return field in self._names

    def lacks(self, cells: Sequence[str]) -> str | None:
        """Name the missing column, if the cells have all but one of three or more required."""
        missing = self._required - self._indexes(cells).keys()
        if len(missing) == 1 and len(self._required) > 2:
            return self._names[missing.pop()].split("|")[0].strip(" *")
        return None

    def _indexes(self, cells: Sequence[str]) -> dict[str, int]:
        keys = list(map(column_key, cells))
        indexes = {}
        for field, patterns in self._patterns.items():
            found = (i for name in patterns for i, key in enumerate(keys) if name.fullmatch(key))
            if (index := next(found, None)) is not None:
                indexes[field] = index
        return indexes


class Positions:
    """No header: every column in order, each with a pattern that the first row's cell fits."""

    def __init__(self, **patterns: str) -> None:
        self._patterns = [re.compile(pattern) for pattern in patterns.values()]
        self._columns = Columns({field: i for i, field in enumerate(patterns)}, from_header=False)

    def __call__(self, cells: Sequence[str], _: ReadOptions, /) -> Columns | None:
        width = len(self._patterns)
        if len(cells) < width or any(cells[width:]):
            return None
        fits = all(map(re.Pattern.fullmatch, self._patterns, cells))
        return self._columns if fits else None
