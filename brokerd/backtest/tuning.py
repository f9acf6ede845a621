"""Search a policy's parameters on a trace's earlier jobs, and score the winner on the later."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from brokerd.backtest.cores import Progress, share_out
from brokerd.backtest.runner import run
from brokerd.config import Config
from brokerd.config.advice import configured_policy
from brokerd.config.plugins import parameters_in_force, with_changes
from streams.errors import InputError
from streams.events import Control, JobEnd, JobRequest, Stamped, encode
from streams.traces import Trace
from streams.traces.progress import with_progress

Table = dict[str, Any]


class Scored(NamedTuple):
    parameters: Table
    training_profit: float
    held_out_profit: float


@dataclass(frozen=True)
class Tuning:
    split_s: float
    """When the first held-out job was submitted."""
    trials: int
    current: Scored
    winner: Scored


def declared_candidates(config: Config) -> dict[str, list[Any]]:
    """Give the values that the policy lists as the `examples` of each parameter in force."""
    policy = configured_policy(config, config.policy)
    fields, in_force = policy.parameters_model.model_fields.items(), parameters_in_force(policy)
    return {name: field.examples for name, field in fields if field.examples and name in in_force}


def combinations(config: Config, candidates: Mapping[str, Sequence[Any]], most: int) -> list[Table]:
    """List the config's own parameters, then the grid or a seeded sample of `most` from it."""
    current = config.policies.get(config.policy, {})
    size = math.prod(map(len, candidates.values()))
    found = {repr(parameters_in_force(configured_policy(config, config.policy))): current}
    refusals = []
    for index in sorted(Random(0).sample(range(size), min(size, most))):
        changes = {}
        for name, values in candidates.items():
            index, choice = divmod(index, len(values))
            changes[name] = values[choice]
        table = with_changes(config.policy, current, changes)
        try:
            policy = configured_policy(config.with_policy(config.policy, table), config.policy)
        except InputError as refusal:
            refusals.append(refusal)
        else:
            found.setdefault(repr(parameters_in_force(policy)), table)
    # Some combinations may contradict each other, but if all do, the values are mistaken.
    if refusals and len(found) == 1:
        raise refusals[0]
    return list(found.values())


def tune(
    config: Config,
    events: Iterable[Stamped],
    training_jobs: int,
    tables: Sequence[Table],
    on_progress: Progress,
) -> Tuning:
    """Try the tables on every core. The first is the current one, and wins a tie."""
    configs = [config.with_policy(config.policy, table) for table in tables]
    with TemporaryDirectory() as folder:
        training, held_out = Path(folder, "training"), Path(folder, "held-out")
        split_s = _split(events, training_jobs, training, held_out)
        share = len(configs) / (len(configs) + 2)
        profits = _profits(configs, training, lambda done: on_progress(share * done))
        finalists = sorted({0, profits.index(max(profits))})
        scores = _profits(
            [configs[i] for i in finalists],
            held_out,
            lambda done: on_progress(share + (1 - share) * done),
        )
    scored = [
        Scored(tables[i], profits[i], score) for i, score in zip(finalists, scores, strict=True)
    ]
    return Tuning(split_s, len(tables), current=scored[0], winner=scored[-1])


def _split(events: Iterable[Stamped], training_jobs: int, training: Path, held_out: Path) -> float:
    """Deal the jobs out. Both parts get all prices, as jobs run on past the split."""
    split_s, jobs = math.inf, 0
    with training.open("wb") as earlier, held_out.open("wb") as later:
        for stamped in events:
            event = stamped.event
            if isinstance(event, Control):
                continue
            line = encode(event) + b"\n"
            if isinstance(event, JobRequest):
                jobs += 1
                if jobs == training_jobs + 1:
                    split_s = stamped.time_s
                (earlier if jobs <= training_jobs else later).write(line)
            else:
                earlier.write(line)
                if jobs > training_jobs or not isinstance(event, JobEnd):
                    later.write(line)
    return split_s


def _profits(configs: Sequence[Config], path: Path, show: Progress) -> list[float]:
    return share_out([partial(_profit, config, path) for config in configs], show, can_pickle=True)


def _profit(config: Config, path: Path, show: Progress) -> float:
    """Give a run's profit. One in which the policy failed is the baseline's, and cannot win."""
    with Trace([path]) as trace:
        for outcome in run(config, with_progress(trace, show), in_full=False):
            if outcome.failure is not None:
                return -math.inf
    return outcome.ledger["total"]["profit"]
