"""Several files as one ordered stream of events."""

import heapq
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice
from operator import attrgetter
from pathlib import Path
from typing import Any, Self

from streams.errors import InputError
from streams.events import Stamped, stamp
from streams.traces import jsonl
from streams.traces.bundles import paths_under, unpacked
from streams.traces.conflicts import ConflictFinder
from streams.traces.files import TraceFile
from streams.traces.formats import Reader, find_reader, unrecognised
from streams.traces.gaps import GapFinder
from streams.traces.jobs.google import is_part_of_log
from streams.traces.options import ReadOptions
from streams.traces.sorting import RUN_EVENTS, Sorter
from streams.traces.summary import BATCH_EVENTS, Glance, Summary, add_to_summary

# Each streamed file stays open, and some systems allow a process only 256. The rest are sorted.
_MAX_STREAMED_FILES = 64


class Trace:
    """The events of files, folders and archives. Making one scans them; use it in a `with`.

    `on_progress` is told the fraction of that scan. Mistakes raise InputError: most at once, but
    a bad field of a JSON Lines file only when `events` comes near it.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        on_progress: Callable[[float], None] | None = None,
        options: ReadOptions | None = None,
    ) -> None:
        self.summary = Summary()
        self.options = replace(options or ReadOptions())
        """A copy of the options, which knows those that were used."""
        self.warnings: list[str] = []
        """What may make the events other than the user expects."""
        self._gaps = GapFinder()
        self._conflicts = ConflictFinder()
        self._carried: dict[str, Any] = {}
        self._sorter = Sorter()
        self._barren: list[TraceFile] = []
        self._streamed: list[TraceFile] = []
        try:
            with closing(self._conflicts):
                # By name, which is the order of a log's parts.
                self._scan_all(sorted(paths), on_progress or (lambda _: None))
        except BaseException:
            self._sorter.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._sorter.close()

    def events(self) -> Iterator[Stamped]:
        """Yield every event in the order in which it takes effect. Each call starts afresh."""
        runs = [*map(jsonl.stream, self._streamed), *self._sorter.runs()]
        return runs[0] if len(runs) == 1 else heapq.merge(*runs)

    def _scan_all(self, paths: Sequence[Path], on_progress: Callable[[float], None]) -> None:
        options = self.options
        given = [(path, [TraceFile(each, options) for each in paths_under(path)]) for path in paths]
        total_bytes = sum(file.size_bytes for _, files in given for file in files)

        def report(earlier_bytes: int, read_bytes: int) -> None:
            on_progress((earlier_bytes + read_bytes) / total_bytes)

        done_bytes = 0
        for path, files in given:
            known = 0
            for file in files:
                file.on_read = partial(report, done_bytes)
                known += sum(self._scan_if_known(each, path) for each in unpacked(file))
                done_bytes += file.size_bytes
            if not known:
                mend = "name one of its files to see why, or leave it out"
                if not path.is_dir():
                    mend = f"unpack it and {mend}"
                raise InputError(f"{path}: nothing in this folder or archive is a trace; {mend}")
        if not options.allow_gaps:
            self._gaps.check()
        for file in self._barren:
            if not (self.summary.jobs and is_part_of_log(file)):
                why = "all that it holds was skipped" if file.skipped else "it holds no records"
                self.warnings.append(f"{file.name}: it gives no events, because {why}")
        self.warnings += self._conflicts.warnings()
        on_progress(1.0)

    def _scan_if_known(self, file: TraceFile, given: Path) -> bool:
        """Scan a file, and say whether its format is known.

        An unknown one is an error if the user named it, and is skipped in a folder or archive.
        """
        if read := find_reader(file):
            file.carried = self._carried
            earlier_events = self.summary.event_count
            self._scan(file, read)
            self.warnings += (f"{file.name}: {warning}" for warning in sorted(file.warnings))
            if self.summary.event_count == earlier_events:
                self._barren.append(file)
        elif file.name == str(given):
            raise unrecognised(file)
        else:
            file.skipped["files in no known format"] += 1
        if file.skipped:
            self.summary.skipped[file.name] = file.skipped
        return read is not None

    def _scan(self, file: TraceFile, read: Reader) -> None:
        if read is jsonl.read and not file.member and len(self._streamed) < _MAX_STREAMED_FILES:
            streamable = self._scan_lines(file)
            file.on_read = None
            if streamable:
                self._streamed.append(file)
            else:
                self._sorter.add(map(stamp, read(file)))
            return
        events = read(file)
        while batch := list(islice(events, BATCH_EVENTS)):
            self._note(file, [Glance.at(event) for event in batch])
            self._sorter.add(map(stamp, batch))

    def _scan_lines(self, file: TraceFile) -> bool:
        """Scan a JSON Lines file, and say whether it can be replayed without sorting.

        It can if it is in time order, and the events of any one time fit in memory.
        """
        streamable, latest, tied = True, None, 0
        for glances in jsonl.scan(file):
            ordered = self._note(file, glances)
            tied = tied + len(glances) if glances[-1].time == latest else 0
            if ordered != glances or (latest and glances[0].time < latest) or tied > RUN_EVENTS:
                streamable = False
            latest = glances[-1].time
        return streamable

    def _note(self, file: TraceFile, glances: list[Glance]) -> list[Glance]:
        """Add a batch to the summary and the checks, and return it in time order."""
        ordered = sorted(glances, key=attrgetter("time"))
        if prices := add_to_summary(self.summary, ordered):
            self._conflicts.add(file.name, prices)
        self._gaps.add(file.name, ordered)
        return ordered
