"""`brokerd check`"""

import math
from argparse import Namespace
from collections.abc import Iterator

from brokerd.cli.terminal import note, print_table, progress_bar, say
from brokerd.cli.traces import open_trace
from brokerd.config import Config, load_config
from brokerd.config.advice import (
    break_even_s,
    business_risks,
    configured_policy,
    fitting_policies,
    idle_keys,
    warnings_for,
)
from brokerd.config.plugins import parameters_in_force
from policies import UNLIMITED, InstanceType
from streams.errors import InputError
from streams.log.kafka.credentials import sasl_secret, tls_context
from streams.log.settings import KafkaSettings
from streams.times import format_duration, format_time
from streams.traces.progress import with_progress


def run(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    try:
        _load_credentials(config.kafka)
    except InputError as error:
        raise InputError(f"{arguments.config}: {error}") from None
    slot = format_duration(config.slot_s)
    say(f"{arguments.config} is valid.")
    say(f"Market {config.market} counts in {config.currency} and decides every {slot}.")
    for line in _fleet(config):
        say(line)
    parameters = parameters_in_force(configured_policy(config, config.policy)).items()
    chosen = ", ".join(f"{key} = {value}" for key, value in parameters if value is not None)
    say(f"Policy: {config.policy}" + (f" ({chosen})" if chosen else ""))
    say(f"Policies that fit: {', '.join(fitting_policies(config))}")
    say(f"Shadows: {_shadows(config)}")
    say(f"Spending: {', '.join(_spending(config)) or 'no limit'}")
    say()
    _print_types(config)
    for site in config.as_market.sites.values():
        say()
        say(
            f"Site {site.name}: {site.servers:,} servers of {site.server_kw:g} kW in power zone "
            f"{site.power_zone}; {site.fallback_price_per_mwh:g}/MWh where a price is missing."
        )
    outputs = [name for _, name in config.topics if name not in config.topics.inputs]
    say()
    say(
        f"Kafka at {config.kafka.bootstrap_servers}; metrics at http://{config.http.listen}/metrics"
    )
    say(f"  access {_access(config.kafka)}")
    say(f"  reads  {', '.join(config.topics.inputs)}")
    say(f"  writes {', '.join(outputs)}")
    for warning in [*warnings_for(config), *idle_keys(config), *business_risks(config)]:
        note(f"warning: {warning}")
    if arguments.files:
        _check_traces(arguments, config)
    if arguments.kafka:
        # Only this needs aiokafka and the daemon, which are slow to import.
        from brokerd.cli.kafka_check import check_kafka

        check_kafka(config)


def _fleet(config: Config) -> Iterator[str]:
    if config.fleet == "pool":
        yield "Fleet: pool. VMs have no names and no boot, and a job takes the time it declares."
        return
    machines = config.machines
    yield "Fleet: machines. Each VM has a name and must boot, and a job stays on its VMs."
    yield (
        f"  A job may overrun by {format_duration(machines.max_overrun)}, has "
        f"{machines.retries:,} {'retry' if machines.retries == 1 else 'retries'} after a failure, "
        f"and pays {f'at least {machines.min_charge:g}' if machines.min_charge else 'no minimum'}."
    )
    if config.provider == "simulated":
        yield "Provider: simulated. brokerd itself says when VMs are ready and jobs are done."
        return
    yield f"Provider: external. You carry out purchases, and answer on {config.topics.fleet}."
    yield (
        f"  A launch times out {format_duration(machines.launch_timeout)} after its boot, and a "
        f"zone that refuses one rests for {format_duration(machines.launch_backoff)}."
    )


def _shadows(config: Config) -> str:
    if not config.shadow:
        return "none"
    provider = ", with a simulated provider" if config.fleet == "machines" else ""
    return f"{', '.join(config.shadow)} (on the same input{provider}; no decision is published)"


def _spending(config: Config) -> Iterator[str]:
    wordings = {
        "max_per_hour": "rent up to {} an hour",
        "max_per_day": "rent up to {} a day",
        "max_reservation_commitment": "up to {} committed to reservations",
        "max_price_per_hour": "no VM above {} an hour",
        "max_penalty_factor": "no penalty above {} times a job's list price",
    }
    for key, limit in config.spending:
        if limit is not None:
            yield wordings[key].format(f"{limit:,.15g}")


def _print_types(config: Config) -> None:
    kinds = config.as_market.instance_types.values()
    rows = [_type_row(config, kind) for kind in kinds]
    header = max((list(row) for row in rows), key=len)
    print_table(header, ([row.get(title, "-") for title in header] for row in rows))
    for kind in kinds:
        for owned in config.instance_types[kind.name].owned_reservations:
            say(
                f"{kind.name}: you own {owned.count:,} reserved until "
                f"{format_time(owned.until.timestamp())}, at {owned.per_hour:g} an hour each."
            )
        if kind.boot_slots and (work_s := break_even_s(config, kind)):
            say(
                f"{kind.name}: at the list price, a job of "
                f"{format_duration(math.ceil(round(work_s / 60, 6)) * 60)} or more pays for a "
                "fresh on-demand VM."
            )


def _check_traces(arguments: Namespace, config: Config) -> None:
    with open_trace(arguments, config) as trace, progress_bar("Checking") as show:
        # A scan only glances at JSON Lines; this decodes every field.
        events = sum(1 for _ in with_progress(trace, show))
    jobs = trace.summary.job_instance_types.total() + trace.summary.job_resources.total()
    say()
    say(f"The files hold {jobs:,} jobs and {events - jobs:,} other events.")


def _load_credentials(kafka: KafkaSettings) -> None:
    if kafka.tls:
        tls_context(kafka.tls)
    if kafka.sasl:
        sasl_secret(kafka.sasl)


def _access(kafka: KafkaSettings) -> str:
    tls, sasl = kafka.tls, kafka.sasl
    parts = ["not encrypted"]
    if tls:
        trusted = tls.ca_file or "the system's authorities"
        parts = [
            f"mutual TLS as {tls.cert_file}" if tls.cert_file else "TLS",
            f"trusting {trusted}",
        ]
    if sasl:
        parts.append(f"SASL {sasl.mechanism}" + (f" as {sasl.username!r}" if sasl.username else ""))
    elif not (tls and tls.cert_file):
        parts.append("no login")
    return ", ".join(parts)


def _type_row(config: Config, kind: InstanceType) -> dict[str, str]:
    """Give a type's cells by their column. One that cannot be rented has fewer."""
    row = {"instance type": kind.name, "list/h": f"{kind.list_price_per_hour:g}"}
    if kind.on_demand_per_hour is not None:
        minimum, increment = map(
            format_duration, (kind.billing_minimum_s, kind.billing_increment_s)
        )
        row |= {"on-demand/h": f"{kind.on_demand_per_hour:g}"}
        if kind.boot_slots:
            row["boot"] = format_duration(kind.boot_slots * config.slot_s)
        row |= {"billing": f"{minimum}, then {increment}", "reservation": "-"}
        if offer := kind.reservation:
            term = format_duration(offer.term_slots * config.slot_s)
            fee = f"{config.as_market.reservation_fee(offer):,g}"
            row["reservation"] = f"{_cap(kind.max_reserved)} at {fee} for {term}"
        row |= {"max on-demand": _cap(kind.max_on_demand), "max spot": _cap(kind.max_spot)}
    return row | {"sites": ", ".join(config.as_market.hosts[kind.name]) or "-"}


def _cap(most: int) -> str:
    return "any" if most == UNLIMITED else f"{most:,}"
