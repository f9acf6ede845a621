"""Sort any number of events in little memory."""

import os
import pickle
import tempfile
from array import array
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import IO, Any, Generic, TypeVar

from streams.errors import InputError
from streams.events import PowerPrice, Stamped

# A decoded event takes about a kilobyte. A merge holds one block of each run.
RUN_EVENTS = 20_000
_BLOCK_EVENTS = 32
_Item = TypeVar("_Item")


def _order(stamped: Stamped) -> tuple[float, int, str, int, Stamped]:
    """Give a sort key with the order of `Stamped`, but faster for power prices of one time."""
    event = stamped.event
    start_s = int(event.start.timestamp()) if type(event) is PowerPrice else 0
    return stamped.time_s, stamped.rank, stamped.key, start_s, stamped


class SortedRuns(Generic[_Item]):
    """Collects items into sorted runs; the full ones share one nameless temporary file."""

    def __init__(self, key: Callable[[_Item], Any] | None = None) -> None:
        self._key: Any = key
        self._held: list[_Item] = []
        self._spill: IO[bytes] | None = None
        self._edges: list[Iterable[int]] = []
        """Where each block of each spilled run begins, and where the run ends."""

    def add(self, items: Iterable[_Item]) -> None:
        """Take in items in any order."""
        for item in items:
            self._held.append(item)
            if len(self._held) == RUN_EVENTS:
                self._spill_held()

    def runs(self) -> list[Iterator[_Item]]:
        """Start reading each sorted run from its beginning."""
        self._held.sort(key=self._key)
        held = [iter(self._held)] if self._held else []
        return held + [self._read(edges) for edges in self._edges]

    def close(self) -> None:
        """Give back the disk space."""
        if self._spill:
            # On a full disk the last write fails again here, and would hide the first report.
            with suppress(OSError):
                self._spill.close()

    def _spill_held(self) -> None:
        self._held.sort(key=self._key)
        try:
            self._spill = self._spill or tempfile.TemporaryFile()  # noqa: SIM115
            edges = array("q", [self._spill.tell()])
            for index in range(0, len(self._held), _BLOCK_EVENTS):
                pickle.dump(self._held[index : index + _BLOCK_EVENTS], self._spill)
                edges.append(self._spill.tell())
            self._spill.flush()
        except OSError as error:
            raise InputError(
                f"the trace cannot be sorted in the temporary folder ({error.strerror}); "
                "make room there, or set TMPDIR to another folder"
            ) from None
        self._edges.append(edges)
        self._held = []

    def _read(self, edges: Iterable[int]) -> Iterator[_Item]:
        assert self._spill
        for start, end in pairwise(edges):
            # Forked processes share the file's position, so it is left alone.
            yield from pickle.loads(os.pread(self._spill.fileno(), end - start, start))


class Sorter(SortedRuns[Stamped]):
    """Collects events into runs that are in their order of effect."""

    def __init__(self) -> None:
        super().__init__(_order)
