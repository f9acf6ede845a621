"""The arguments of the commands that read or make traces. It imports nothing heavy."""

import codecs
from argparse import ArgumentParser, ArgumentTypeError
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo


def add_trace_arguments(parser: ArgumentParser, *, optional: bool = False) -> None:
    help_ = "events, job logs, spot or power prices; plain, gzip or zip, or a folder of them"
    parser.add_argument(
        "files", type=Path, nargs="*" if optional else "+", metavar="FILE", help=help_
    )
    _add_period(parser)
    _add_job_logs(parser)
    _add_tables(parser)


def add_generator_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--days", type=_positive, default=7, metavar="N", help="the trace's length (default: 7)")
    help_ = "the average over a week (default: 10)"
    add("--jobs-per-hour", type=_positive, default=10, metavar="N", help=help_)
    help_ = "when it begins, in UTC unless it has an offset (default: 2025-01-06)"
    add("--start", dest="start_s", type=_time_s, metavar="TIME", help=help_)


def _add_period(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("period")
    help_ = "shift the spot and the power prices by whole days onto the jobs' dates"
    group.add_argument("--align", action="store_true", help=help_)
    help_ = "leave out what is earlier, as in 2025-03-01 (UTC unless it has an offset)"
    group.add_argument("--from", dest="from_s", type=_time_s, metavar="TIME", help=help_)
    end = group.add_mutually_exclusive_group().add_argument
    end("--to", dest="to_s", type=_time_s, metavar="TIME", help="leave out this time and later")
    end("--days", type=_positive, metavar="N", help="keep N days from --from, or the first job")


def _add_job_logs(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("job logs").add_argument
    help_ = "size every job onto this type (default: the cheapest that holds it)"
    add("--instance-type", metavar="NAME", help=help_)
    help_ = "a job asks for the resources that it used, and takes any type that has them"
    add("--any-type", action="store_true", help=help_)
    help_ = "how long a job may wait, as in 2h (default: the config's default_max_wait)"
    add("--max-wait", dest="max_wait_s", type=duration_s, metavar="DURATION", help=help_)
    help_ = "a job bids X times its list price (default: no bid, so it pays the list price)"
    add("--bid-factor", type=_positive, metavar="X", help=help_)
    help_ = "when a log that only counts seconds began"
    add("--log-start", dest="log_start_s", type=_time_s, metavar="TIME", help=help_)
    help_ = "the CPUs of the largest machine in Google's log (default: 64)"
    add("--machine-cpus", type=_positive, metavar="N", help=help_)
    help_ = "that machine's memory (default: 256)"
    add("--machine-memory-gib", type=_positive, metavar="N", help=help_)
    help_ = "the --format of sacct output that has no header"
    add("--fields", dest="sacct_fields", type=_names, metavar="A,B,…", help=help_)


def _add_tables(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("tables").add_argument
    help_ = "read a field of any table from this column; repeat it for each field"
    add("--column", dest="columns", type=_pair, action="append", metavar="FIELD=HEADER", help=help_)
    add("--zone", metavar="NAME", help="the zone of a price table with no such column")
    add(
        "--currency",
        type=str.upper,
        metavar="CODE",
        help="the currency of a power table with no such column",
    )
    help_ = "the unit of a table's durations that are plain numbers, as in 1h (default: 1s)"
    add("--duration-unit", dest="duration_unit_s", type=_unit_s, metavar="DURATION", help=help_)
    help_ = "the zone of times that have no offset, as in Europe/Berlin"
    add("--timezone", type=_timezone, metavar="ZONE", help=help_)
    help_ = "the code page of tables that are not Unicode, as in cp1252"
    add("--encoding", type=_encoding, metavar="NAME", help=help_)
    add("--date-order", choices=["dmy", "mdy"], help="how to read 01/02/2024")
    add("--decimal", choices=[".", ","], metavar="MARK", help="how to read 1,234: . or ,")


def _time_s(text: str) -> float:
    with suppress(ValueError):
        time = datetime.fromisoformat(text)
        if 1970 <= time.year < 2200:
            return max(0, time.replace(tzinfo=time.tzinfo or UTC).timestamp())
    raise ArgumentTypeError(f"{text!r} is not a time like 2025-03-01 or 2025-03-01T09:30+01:00")


def _positive(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) <= 1e6:
            return float(text)
    raise ArgumentTypeError(f"{text!r} is not a number above 0 and up to a million")


def duration_s(text: str) -> float:
    from streams.times import parse_duration

    try:
        return parse_duration(text)
    except ValueError as error:
        raise ArgumentTypeError(f"{text!r}: {error}") from None


def _unit_s(text: str) -> float:
    if unit_s := duration_s(f"1{text}" if text.isalpha() else text):
        return unit_s
    raise ArgumentTypeError("the unit must be longer than 0")


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.replace(",", " ").replace("|", " ").split())


def _pair(text: str) -> tuple[str, str]:
    field, _, header = (part.strip() for part in text.partition("="))
    if not (field and header):
        raise ArgumentTypeError(f"{text!r} is not FIELD=HEADER, like time=Submitted")
    return field, header


def _timezone(text: str) -> tzinfo:
    with suppress(ValueError, KeyError, OSError):
        return ZoneInfo(text)
    with suppress(ValueError):
        if zone := datetime.strptime(text, "%z").tzinfo:
            return zone
    raise ArgumentTypeError(f"{text!r} is not a time zone like UTC, Europe/Berlin or +01:00")


def _encoding(text: str) -> str:
    try:
        return codecs.lookup(text).name
    except LookupError:
        raise ArgumentTypeError(f"{text!r} is not a code page like cp1252 or latin-1") from None
