"""Refuse an option by which no file was read, so that none is ignored in silence."""

from collections.abc import Iterator

from streams.errors import InputError, quoted
from streams.traces.options import ReadOptions
from streams.traces.summary import Summary

_DEFAULTS = ReadOptions()
_LOGGED = "the jobs of a log or table"
# Each option's flag, and what it is for.
_PURPOSES = {
    "timezone": (
        "--timezone",
        "times whose zone neither an offset nor the publisher's layout gives",
    ),
    "encoding": ("--encoding", "tables; JSON and XML name their own encoding"),
    "date_order": ("--date-order", "dates like 01/02/2024 whose column or layout shows no order"),
    "decimal": ("--decimal", "tables whose numbers do not show the other mark"),
    "instance_type": ("--instance-type", f"{_LOGGED}, and spot tables, that name no type"),
    "any_type": ("--any-type", f"{_LOGGED} that name no type"),
    "max_wait_s": ("--max-wait", f"{_LOGGED} that have no `max_wait` or `deadline`"),
    "bid_factor": ("--bid-factor", f"{_LOGGED} that have no bid, and a type of the config"),
    "log_start_s": ("--log-start", "logs that count seconds from a start which they do not state"),
    "machine_cpus": ("--machine-cpus", "Google's task events"),
    "machine_memory_gib": ("--machine-memory-gib", "Google's task events"),
    "sacct_fields": ("--fields", "sacct output that has no header and fits the list"),
    "duration_unit_s": ("--duration-unit", "plain numbers as durations in a table of your own"),
    "zone": ("--zone", "prices that name no zone; it does not pick or rename one"),
    "currency": ("--currency", "power prices that name no currency; it does not convert them"),
}


def refuse_unused(options: ReadOptions, summary: Summary) -> None:
    """Raise InputError for the options that had no effect on any of the files just read."""
    # Without any events, that is the thing to tell.
    if summary.event_count and (complaints := list(_complaints(options, summary))):
        raise InputError(". ".join(complaints))


def _complaints(options: ReadOptions, summary: Summary) -> Iterator[str]:
    # An option that only repeats what the files say is true of them.
    stated = {
        "zone": (summary.spot_zones, summary.power_zones),
        "currency": (summary.power_currencies,),
        "instance_type": (
            set(summary.job_instance_types),
            {name for name, _ in summary.spot_products},
        ),
    }
    for name, (flag, purpose) in _PURPOSES.items():
        value = getattr(options, name)
        is_given = value != getattr(_DEFAULTS, name)
        if is_given and name not in options.used and {value} not in stated.get(name, ()):
            yield f"{flag}: no file has a use for it (it is for {purpose}); leave it out"
    for field, header in options.columns:
        if (field, header) not in options.used:
            yield (
                f"--column {field}: no column is {quoted(header)} in a table that has a use for "
                f"`{field}`; correct it, or leave it out"
            )
