"""`brokerd backtest`"""

import json
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import BinaryIO

from brokerd.backtest.contest import Contest, Files, Run
from brokerd.backtest.preflight import misfits
from brokerd.backtest.report.comparison import Comparison, baseline_for
from brokerd.backtest.runner import Hindsight, Result
from brokerd.backtest.vm_time import vm_time
from brokerd.cli.results import print_bound, print_results
from brokerd.cli.terminal import note, output_file, progress_bar
from brokerd.cli.traces import open_trace
from brokerd.config import load_config
from brokerd.config.advice import fitting_policies, warnings_for
from streams.errors import InputError


def run(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    asked = arguments.policy or (fitting_policies(config) if arguments.report else [config.policy])
    names = list(dict.fromkeys([*asked, baseline_for(config)] if arguments.report else asked))
    _warn([warning for name in names for warning in warnings_for(config.with_policy(name))])
    with ExitStack() as stack:
        trace = stack.enter_context(open_trace(arguments, config))
        decisions, csv, page = _open_outputs(arguments, stack)
        obeys_controls = not (arguments.policy or arguments.report)
        contest = Contest(config, trace, obeys_controls, keeps_history=bool(page))
        with progress_bar(names[0] if len(names) == 1 else f"{len(names)} policies") as show:
            runs, hindsight = contest.hold(
                names, Files(decisions, csv), asked, show, with_bound=bool(arguments.bound or page)
            )
        if page and hindsight:
            # Matplotlib takes longer to import than most backtests take to run.
            from brokerd.backtest.report.page import render

            sources = [path.name for path in (arguments.config, *arguments.files)]
            warnings = [*misfits(config, trace.summary), *_warnings(runs)]
            histories = [each.history for each in runs]
            page.write(render(Comparison(config, histories, hindsight, sources, warnings)))
    _warn(_warnings(runs))
    shown = [each.result for each in runs if each.result.policy in asked or not arguments.json]
    _print(shown, hindsight if arguments.bound else None, arguments.json)
    if arguments.report:
        note(f"The report is in {arguments.report}; open it in a browser.")


def _warnings(runs: list[Run]) -> Iterator[str]:
    if left_out := runs[0].controls_left_out:
        yield (
            f"control events in the trace ({left_out:,}) were left out, so that each result is "
            "that of one policy"
        )
    for result, _, _ in runs:
        yield from (f"{result.policy}: {warning}" for warning in result.warnings())


def _open_outputs(arguments: Namespace, stack: ExitStack) -> list[BinaryIO | None]:
    """Open the files before the run, so that a wrong path wastes no time."""
    paths: list[Path | None] = [arguments.decisions, arguments.csv, arguments.report]
    places = [path.resolve() for path in paths if path]
    for path in paths:
        if path and places.count(path.resolve()) > 1:
            raise InputError(f"{path}: is given for two outputs; give each its own file")
    inputs = [arguments.config, *arguments.files]
    return [stack.enter_context(output_file(path, inputs)) if path else None for path in paths]


def _warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        note(f"warning: {warning}")


def _print(results: list[Result], hindsight: Hindsight | None, as_json: bool) -> None:
    if as_json:
        report = {"results": [_as_json(result, hindsight) for result in results]}
        print(json.dumps(report | {"bound": asdict(hindsight)} if hindsight else report))
        return
    ledgers = {result.policy: result.ledger for result in results}
    print_results(ledgers)
    if hindsight:
        print_bound(ledgers, hindsight.profit, hindsight.relaxations)


def _as_json(result: Result, hindsight: Hindsight | None) -> dict[str, object]:
    total = result.ledger["total"]
    gap = {"gap_to_bound": hindsight.profit - total["profit"]} if hindsight else {}
    machines = {"machines": time._asdict()} if (time := vm_time(result.ledger)) else {}
    return {
        "policy": result.policy,
        "revenue": total["revenue"],
        "profit": total["profit"],
        "cost": total["cost"],
        "jobs": result.ledger["jobs"],
        **machines,
        **gap,
    }
