"""What goes into a step of the engine, and what comes out."""

from dataclasses import dataclass, field
from typing import NamedTuple

from streams.events import Stamped
from streams.records import AnyDecision, LedgerRecord

# Raise this, once between two releases, if the same input and config may give any other output
# record than under the last release: a change to the engine, a built-in policy, a default or a
# record's fields. `verify` repeats only the steps whose ledger record has this version.
RULES_VERSION = 2


@dataclass(frozen=True)
class Step:
    """With the events taken in, this is all that a step depends on. Its ledger record holds it."""

    time_s: float
    interim: bool = False
    """Between two boundaries: replace lost spot VMs and take events in, but decide nothing."""
    live: bool = False
    """On the wall clock, where VMs lost before the step cannot be replaced in hindsight."""
    missed: bool = False
    """Its time has passed, as in an outage: keep the books, but buy and start nothing."""
    input_ended: bool = False
    offsets: dict[str, list[int]] = field(default_factory=dict)


class Refusal(NamedTuple):
    stamped: Stamped
    cause: str


class InvalidJob(NamedTuple):
    """A request that cannot be used, but whose sender can be told."""

    id: str
    customer: str | None
    cause: str


class Outcome(NamedTuple):
    decisions: list[AnyDecision]
    ledger: LedgerRecord
    refusals: list[Refusal]
    failure: Exception | None
    """Why the baseline decided in the policy's place."""
