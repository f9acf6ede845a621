"""Run several policies, and the hindsight bound, over one trace on all cores."""

import shutil
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from tempfile import TemporaryFile
from typing import BinaryIO, NamedTuple

import msgspec

from brokerd.backtest.cores import Progress, Task, share_out
from brokerd.backtest.report.history import History
from brokerd.backtest.report.spreadsheet import Spreadsheet
from brokerd.backtest.runner import Hindsight, Result, run
from brokerd.config import Config
from streams.errors import InputError
from streams.events import Control, Stamped
from streams.traces import Trace
from streams.traces.progress import with_progress

# These take longest. Were one to start last, the other cores would stand idle meanwhile.
_SLOWEST = ("portfolio", "npo")


class Files(NamedTuple):
    """Where a run writes its decision records, and its figures by slot."""

    decisions: BinaryIO | None
    csv: BinaryIO | None


class Run(NamedTuple):
    result: Result
    history: History
    controls_left_out: int


@dataclass(frozen=True)
class Contest:
    config: Config
    trace: Trace
    obeys_controls: bool
    """Otherwise `control` events are left out, so that each run stays with its policy."""
    keeps_history: bool

    def hold(
        self,
        policies: Sequence[str],
        files: Files,
        recorded: Collection[str],
        show: Progress,
        *,
        with_bound: bool,
    ) -> tuple[list[Run], Hindsight | None]:
        """Only the `recorded` policies' decisions are written. The files keep the order given."""
        with ExitStack() as stack:
            # The first run writes straight to the files, and the others' parts are added later.
            parts = {policies[0]: files} | {
                name: Files(*(file and stack.enter_context(TemporaryFile()) for file in files))
                for name in policies[1:]
            }
            names = sorted(policies, key=lambda name: name not in _SLOWEST)
            tasks: list[Task[Run | Hindsight]] = [self._bound] if with_bound else []
            for name in names:
                part = parts[name] if name in recorded else parts[name]._replace(decisions=None)
                tasks.append(partial(self._run, name, part, is_first=name == policies[0]))
            results = share_out(tasks, show)
            for name in policies[1:]:
                _append(parts[name], files)
        runs = {each.result.policy: each for each in results if isinstance(each, Run)}
        hindsight = results[0] if isinstance(results[0], Hindsight) else None
        return [runs[name] for name in policies], hindsight

    def _run(self, policy: str, files: Files, show: Progress, *, is_first: bool) -> Run:
        config, encoder = self.config.with_policy(policy), msgspec.json.Encoder()
        result, history, controls = Result(policy), History(config), list[Stamped]()
        spreadsheet = files.csv and Spreadsheet(config, files.csv, continues=not is_first)
        in_full = any(files) or self.keeps_history
        for outcome in run(config, self._events(show, controls), in_full=in_full):
            result.add(outcome)
            if files.decisions:
                files.decisions.write(encoder.encode_lines(outcome.decisions))
            if spreadsheet:
                spreadsheet.add(outcome.ledger)
            if self.keeps_history:
                history.add_decisions(outcome.decisions)
                history.add_ledger(outcome.ledger)
        for file in filter(None, files):
            file.flush()
        return Run(result, history, len(controls))

    def _bound(self, show: Progress) -> Hindsight:
        # Only the bound needs SciPy, which is slow to import.
        from brokerd.backtest.hindsight import bound

        return bound(self.config, self._events(show, []))

    def _events(self, show: Progress, left_out: list[Stamped]) -> Iterable[Stamped]:
        events = with_progress(self.trace, show)
        return events if self.obeys_controls else self._without_controls(events, left_out)

    def _without_controls(
        self, events: Iterable[Stamped], left_out: list[Stamped]
    ) -> Iterator[Stamped]:
        for stamped in events:
            if type(stamped.event) is Control:
                left_out.append(stamped)
            else:
                yield stamped
        if len(left_out) == self.trace.summary.event_count:
            raise InputError("the files hold only control events; add one that has jobs")


def _append(parts: Files, files: Files) -> None:
    for part, file in zip(parts, files, strict=True):
        if part and file:
            part.seek(0)
            shutil.copyfileobj(part, file)
