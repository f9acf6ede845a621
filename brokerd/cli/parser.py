"""Every command's arguments and help. It imports nothing heavy, so that --help is instant."""

import math
from argparse import ArgumentParser, ArgumentTypeError, RawDescriptionHelpFormatter
from contextlib import suppress
from pathlib import Path
from typing import Any

from brokerd import __version__
from brokerd.cli.trace_flags import add_generator_arguments, add_trace_arguments, duration_s

_CONFIG = Path("brokerd.toml")


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="brokerd",
        description="Decide what a cloud broker buys, charges and runs, from jobs and prices.",
        epilog="New here? Try `brokerd demo`, then `brokerd init`.",
    )
    parser.add_argument("--version", action="version", version=f"brokerd {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, example: str) -> ArgumentParser:
        return commands.add_parser(name, **_described(name, summary, example))

    demo = command("demo", "compare the policies on a generated market, without Kafka", "--seed 7")
    demo.add_argument("--seed", type=_natural, default=1, help="picks the market (default: 1)")

    demo.add_argument(
        "--report",
        type=Path,
        default=Path("brokerd-demo.html"),
        metavar="OUT.html",
        help="where to write the report (default: brokerd-demo.html)",
    )

    init = command("init", "write a commented config", "--config broker.toml")
    _add_config(init, "the file to write")
    init.add_argument(
        "--prices",
        type=Path,
        metavar="FILE",
        help="take the instance types from EC2's offer file, or from `aws pricing get-products`",
    )
    init.add_argument(
        "--type",
        dest="types",
        action="append",
        metavar="NAME",
        help="an instance type to take; repeat it for several (default: all)",
    )
    init.add_argument("--region", metavar="NAME", help="the region, if the prices are of several")

    summary = "validate a config, say what it means, and whether any traces given fit it"
    check = command("check", summary, "--config broker.toml")
    _add_config(check)
    check.add_argument(
        "--kafka",
        action="store_true",
        help="also connect, and check the topics, this user's rights and the stored state",
    )
    add_trace_arguments(check, optional=True)

    summary = "print the commands that create a market's topics, for whoever may create them"
    _add_config(command("topics", summary, "> create-topics.sh"))

    run = command("run", "run the daemon", "--config eu.toml --config us.toml")
    run.add_argument(
        "--config",
        "-c",
        type=Path,
        action="append",
        metavar="FILE",
        help=f"a market's config; repeat it for several (default: {_CONFIG})",
    )
    run.add_argument(
        "--clock",
        choices=["wall", "events"],
        default="wall",
        help="step by the time of day (default), or follow a replay and exit after it",
    )
    _add_logging(run)
    run.add_argument(
        "--dry-run",
        action="store_true",
        help="go on from the market's state, but print the decisions and publish nothing",
    )
    run.add_argument(
        "--accept-lost-input",
        action="store_true",
        help="go on although unread input has left Kafka's retention",
    )

    replay = command(
        "replay", "publish traces to the input topics", "jobs.jsonl spot.json --speed 3600"
    )
    _add_config(replay)
    add_trace_arguments(replay)
    replay.add_argument(
        "--speed",
        type=_speed,
        metavar="N|max",
        help="how many times faster than real time (default: max)",
    )

    backtest = command(
        "backtest",
        "run policies over traces, without Kafka",
        "jobs.jsonl spot.json --policy lyapunov --policy on-demand",
    )
    _add_config(backtest)
    add_trace_arguments(backtest)
    backtest.add_argument(
        "--policy",
        "-p",
        action="append",
        metavar="NAME",
        help="a policy to run; repeat it to compare several (default: the config's)",
    )
    backtest.add_argument(
        "--bound",
        action="store_true",
        help="add an upper bound on the profit of any policy, and each policy's gap to it",
    )
    backtest.add_argument("--json", action="store_true", help="print JSON in place of the table")
    backtest.add_argument(
        "--decisions",
        type=Path,
        metavar="OUT.jsonl",
        help="write the purchase, price and placement records as the topics would hold them",
    )

    backtest.add_argument(
        "--report",
        type=Path,
        metavar="OUT.html",
        help="write a page that compares the policies; without --policy, all that fit",
    )
    backtest.add_argument("--csv", type=Path, metavar="OUT.csv", help="write each slot's figures")

    summary = "search a policy's parameters on one part of a trace, and score them on the rest"
    tune = command(
        "tune", summary, "jobs.jsonl spot.json --policy lyapunov --try cost_weight=1,5,20"
    )
    _add_config(tune)
    add_trace_arguments(tune)
    tune.add_argument("--policy", "-p", metavar="NAME", help="the policy (default: the config's)")
    tune.add_argument(
        "--try",
        dest="candidates",
        action="append",
        metavar="PARAMETER=A,B,…",
        help="values to try; repeat it for several parameters (default: the policy's own list)",
    )
    tune.add_argument(
        "--train",
        type=_share,
        default=0.7,
        metavar="SHARE",
        help="the share of the jobs, earliest first, to search on (default: 0.7)",
    )
    tune.add_argument(
        "--trials",
        type=_natural,
        default=48,
        metavar="N",
        help="the most combinations to try beside the config's own (default: 48)",
    )

    record = command("record", "save a market's input topics as a trace", "march.jsonl.gz")
    _add_config(record)
    record.add_argument(
        "out", type=Path, metavar="OUT.jsonl[.gz]", help="the file to write; .gz compresses it"
    )

    summary = "print made-up jobs and prices for a config, as event JSON Lines"
    generate = command("generate", summary, "--days 30 > trace.jsonl")
    _add_config(generate)
    add_generator_arguments(generate)
    generate.add_argument("--seed", type=_natural, default=1, help="picks the trace (default: 1)")

    convert = command("convert", "print traces as event JSON Lines", "spot.json > spot.jsonl")
    help_ = (
        "read logged jobs for this market: sized onto its instance types and, on machines, with "
        "their time limits as estimates (default: one `vm` a core, for the run time)"
    )
    convert.add_argument("--config", "-c", type=Path, metavar="FILE", help=help_)
    add_trace_arguments(convert)

    summary = "switch the policy or its parameters, or pause buying, at the next boundary"
    control = command("control", summary, "--policy lyapunov --set cost_weight=5")
    _add_config(control)
    control.add_argument("--policy", "-p", metavar="NAME", help="the policy to switch to")
    control.add_argument(
        "--set",
        dest="parameters",
        action="append",
        metavar="PARAMETER=VALUE",
        help="a parameter to change; repeat it for several",
    )
    buying = control.add_mutually_exclusive_group()
    for action, help_ in (("pause", "rent no VMs for new work"), ("resume", "end a pause")):
        buying.add_argument(
            f"--{action}", dest="buying", action="store_const", const=action, help=help_
        )

    status = command("status", "show where a market stands, from its state in Kafka", "--json")
    _add_config(status)
    status.add_argument("--json", action="store_true", help="print JSON in place of the tables")

    summary = "check a job, send it, and print the market's answer"
    _add_submit(command("submit", summary, "--instance-type m5.xlarge --duration 10m"))

    job = command("job", "tell one job's story: its state, price, VMs and reasons", "render-7")
    _add_config(job)
    job.add_argument("id", metavar="ID", help="the `id` of its request")

    summary = "re-derive a market's history from its input, and compare it with its records"
    _add_config(command("verify", summary, "--config broker.toml"))

    schema = command("schema", "print JSON Schemas, or the topics as AsyncAPI", "events")
    schema.add_argument(
        "name",
        nargs="?",
        choices=["events", "decisions", "ledger", "dead-letters", "config", "asyncapi"],
        help="which one (default: all the JSON Schemas, in one object)",
    )
    _add_ec2(command("ec2", "work with Amazon EC2; needs the extra `aws`", "run --help"))
    return parser


def _add_submit(submit: ArgumentParser) -> None:
    _add_config(submit)
    help_ = "the job as a JSON object, a file that holds one, or - for standard input"
    submit.add_argument("job", nargs="?", metavar="JOB", help=help_)
    help_ = "how long to wait for the answer (default: one slot and 30s)"
    submit.add_argument(
        "--timeout", dest="timeout_s", type=duration_s, metavar="DURATION", help=help_
    )
    submit.add_argument("--json", action="store_true", help="print its records as JSON Lines")
    add = submit.add_argument_group("the job's fields, which override those of JOB").add_argument
    add("--id", metavar="ID", help="(default: a new one)")
    add("--instance-type", metavar="NAME", help="one of the config's")
    add("--duration", metavar="DURATION", help="how long it runs, such as 90s or 1h30m")
    add("--count", type=_natural, metavar="N", help="how many VMs it needs at once (default: 1)")
    add("--max-wait", metavar="DURATION", help="how long it may wait to start")
    add("--deadline", metavar="TIME", help="when it must have ended, such as 2027-03-01T18:00:00Z")
    add("--bid", type=float, metavar="AMOUNT", help="the most to pay (default: the list price)")
    add("--customer", metavar="NAME", help="whose job it is")


def _add_ec2(ec2: ArgumentParser) -> None:
    commands = ec2.add_subparsers(dest="subcommand", required=True, metavar="COMMAND")

    def command(name: str, summary: str, example: str) -> ArgumentParser:
        parser = commands.add_parser(name, **_described(f"ec2 {name}", summary, example))
        _add_config(parser)
        _add_logging(parser)
        return parser

    summary = "publish the spot prices of a market's instance types, or print their history"
    command("prices", summary, "--history 30d > spot.jsonl").add_argument(
        "--history",
        dest="history_s",
        type=duration_s,
        metavar="DURATION",
        help="print this much of the past, up to 90d, as event JSON Lines, and publish nothing",
    )

    summary = "launch and end a market's VMs, and report what becomes of them"
    run = command("run", summary, "--launch-template workers --max-vms 20 --spend")
    run.add_argument(
        "--launch-template", required=True, metavar="NAME|ID", help="what to launch VMs from"
    )
    run.add_argument(
        "--max-vms",
        type=_natural,
        required=True,
        metavar="N",
        help="the most VMs to have at once, whatever the market buys",
    )
    run.add_argument(
        "--spend",
        action="store_true",
        help="really launch and end VMs (default: only say what would be done)",
    )
    run.add_argument(
        "--subnet",
        dest="subnets",
        action="append",
        metavar="ID",
        help="a subnet to launch in; repeat it for each zone (default: the default VPC's)",
    )
    run.add_argument(
        "--notice-queue", metavar="URL", help="the SQS queue that gets spot interruption warnings"
    )
    run.add_argument(
        "--ready-tag",
        metavar="KEY",
        help="a VM is ready once it has this tag (default: once it passes EC2's status checks)",
    )
    run.add_argument(
        "--listen",
        default="127.0.0.1:9465",
        metavar="HOST:PORT",
        help="where to serve metrics and health checks (default: 127.0.0.1:9465)",
    )


def _described(name: str, summary: str, example: str) -> dict[str, Any]:
    return {
        "help": summary,
        "description": f"{summary[0].upper()}{summary[1:]}.",
        "epilog": f"example:\n  brokerd {name} {example}".rstrip(),
        "formatter_class": RawDescriptionHelpFormatter,
    }


def config_paths(given: list[Path] | None) -> list[Path]:
    return given or [_CONFIG]


def _add_config(parser: ArgumentParser, meaning: str = "the market's config") -> None:
    help_ = f"{meaning} (default: {_CONFIG})"
    parser.add_argument("--config", "-c", type=Path, default=_CONFIG, metavar="FILE", help=help_)


def _add_logging(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--log-format", choices=["text", "json"], default="text", help="(default: text)"
    )
    parser.add_argument(
        "--log-level",
        choices=["debug", "info", "warning", "error"],
        default="info",
        help="(default: info)",
    )


def _natural(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"{text!r} is not a whole number of at least 0")
    return int(text)


def _share(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < 1:
            return float(text)
    raise ArgumentTypeError(f"{text!r} is not a number between 0 and 1")


def _speed(text: str) -> float | None:
    if text == "max":
        return None
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise ArgumentTypeError(f"{text!r} is neither a number above 0 nor max")
