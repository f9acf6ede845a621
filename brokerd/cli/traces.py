"""Open the trace files that a command was given."""

import math
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import fields

from brokerd.backtest.preflight import misfits, require_overlap
from brokerd.cli.terminal import note, progress_bar
from brokerd.config import Config
from brokerd.engine.prices.spot import PRICE_LIFETIME_S
from streams.errors import InputError, quoted
from streams.times import DAY_S
from streams.traces import Summary, Trace
from streams.traces.gaps import MAX_GAP_S
from streams.traces.generic.columns import check_columns
from streams.traces.options import ReadOptions, VmSize
from streams.traces.overlay import Layout, Overlay
from streams.traces.unused import refuse_unused

# Enough for a policy to learn a week's pattern before the jobs, and for paused jobs after them.
_PRICE_MARGIN_S = 14 * DAY_S
# Fewer idle slots than this take less time to step through than to cut away.
_WORTH_CUTTING_S = 60 * DAY_S
_RESOURCE_SPELLINGS = (
    ("cpu", "cpus", "vcpu", "vcpus", "cores"),
    ("memory_gib", "memory_gb", "ram_gib", "ram_gb"),
    ("gpu", "gpus"),
)


def open_trace(arguments: Namespace, config: Config | None) -> Trace:
    """Read the files for a run and, given a config, say what in them does not fit it."""
    if config is None:
        return read_trace(arguments, None)
    with ExitStack() as on_failure:
        trace = on_failure.enter_context(read_trace(arguments, config, for_a_run=True))
        if not trace.summary.event_count:
            names = ", ".join(map(str, arguments.files))
            raise InputError(f"{names}: there are no events; give a file that has some")
        summary = trace.with_all_prices if isinstance(trace, Overlay) else trace.summary
        require_overlap(config, summary)
        for misfit in misfits(config, summary):
            note(f"warning: {misfit}")
        on_failure.pop_all()
    return trace


def read_trace(arguments: Namespace, config: Config | None, *, for_a_run: bool = False) -> Trace:
    """Scan, align and cut the files, and say what was left out. A run needs no far-off prices."""
    window = arguments.from_s, arguments.to_s, arguments.days
    laid_out = arguments.align or any(bound is not None for bound in window)
    if None not in window[:2] and arguments.to_s <= arguments.from_s:
        raise InputError("--to: is not after --from; give a later time")
    options = _read_options(arguments, config, allow_gaps=laid_out)
    with progress_bar("Reading") as show:
        trace = Trace(arguments.files, show, options)
    for place, counts in trace.summary.skipped.items():
        if causes := "; ".join(f"{cause}: {count:,}" for cause, count in counts.most_common()):
            note(f"warning: {place}: skipped {causes}")
    for warning in trace.warnings:
        note(f"warning: {warning}")
    with ExitStack() as on_failure:
        on_failure.enter_context(trace)
        refuse_unused(trace.options, trace.summary)
        on_failure.pop_all()
    surplus = for_a_run and _idle_s(trace.summary) > _WORTH_CUTTING_S
    if not (laid_out or surplus):
        return trace
    sites = config.sites.values() if config else ()
    layout = Layout(
        tick_lifetime_s=PRICE_LIFETIME_S,
        default_wait_s=config.default_max_wait if config else DAY_S,
        power_zones=frozenset(site.power_zone for site in sites),
        align=arguments.align,
        from_s=arguments.from_s,
        to_s=arguments.to_s,
        length_s=arguments.days and arguments.days * DAY_S,
        price_margin_s=_PRICE_MARGIN_S if for_a_run else math.inf,
    )
    with trace:
        overlay = Overlay(trace, layout)
    if not laid_out:
        note(f"Leaving out prices more than {_PRICE_MARGIN_S // DAY_S} days from the jobs.")
    _describe(overlay, arguments.align)
    return overlay


def _read_options(arguments: Namespace, config: Config | None, *, allow_gaps: bool) -> ReadOptions:
    """Take each option from the flag of its name."""
    given = {field.name: getattr(arguments, field.name, None) for field in fields(ReadOptions)}
    given |= {"allow_gaps": allow_gaps, "columns": tuple(arguments.columns or ())}
    if config:
        given |= {"shapes": tuple(_shapes(config)), "fleet": config.fleet}
        if arguments.instance_type not in (None, *config.instance_types):
            raise InputError(
                f"--instance-type: {quoted(arguments.instance_type)} is not in the config; "
                f"use one of {', '.join(map(quoted, config.instance_types))}"
            )
    elif arguments.bid_factor:
        raise InputError("--bid-factor: needs list prices; give them with --config")
    options = ReadOptions(**{name: value for name, value in given.items() if value is not None})
    check_columns(options)
    return options


def _shapes(config: Config) -> Iterator[VmSize]:
    for name, kind in config.instance_types.items():
        keys = tuple(_key_among(kind.resources, spellings) for spellings in _RESOURCE_SPELLINGS)
        cpu, memory_gib, gpu = map(kind.resources.get, keys)
        if cpu:
            yield VmSize(name, cpu, memory_gib, gpu, kind.list_price_per_hour, keys)


def _key_among(resources: Mapping[str, float], spellings: tuple[str, ...]) -> str:
    return next((key for key in resources if key.lower() in spellings), spellings[0])


def _idle_s(summary: Summary) -> float:
    """Measure how far the trace reaches beyond the jobs' submissions."""
    if summary.jobs is None or summary.first_s is None or summary.last_s is None:
        return 0
    return summary.jobs.first_s - summary.first_s + summary.last_s - summary.jobs.last_s


def _describe(overlay: Overlay, aligned: bool) -> None:
    for feed, shift_s in overlay.shifts_s.items():
        if days := shift_s // DAY_S:
            weekdays = "which changes their weekdays" if days % 7 else "keeping their weekdays"
            way = "later" if days > 0 else "earlier"
            unit = "day" if abs(days) == 1 else "days"
            note(f"Shifted the {feed} prices {abs(days):,} {unit} {way}, {weekdays}.")
    if aligned and not any(overlay.shifts_s.values()):
        note("No prices needed shifting.")
    if overlay.longest_pause_s > MAX_GAP_S:
        note(
            f"warning: no job comes for {overlay.longest_pause_s // DAY_S:,.0f} days; "
            "correct a mistyped year, or choose one period with --from and --to"
        )
