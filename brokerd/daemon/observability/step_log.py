"""What the log says of each step, once it is committed."""

import logging
import math
import time

import msgspec

from brokerd.config import Config
from brokerd.daemon.steps.stepping import Stepped
from brokerd.engine.core import Choice
from streams.errors import quoted
from streams.records import LedgerRecord
from streams.times import HOUR_S

# A producer that misspells a field does so in every job.
_REPEAT_WARNING_S = HOUR_S

logger = logging.getLogger(__name__)


class StepLog:
    def __init__(self, config: Config, last: LedgerRecord | None, active: Choice) -> None:
        self._context = {"market": config.market}
        self._refuses_near_misses = config.near_misses == "refuse"
        # A new config may have switched the policy since the last step.
        self._active = Choice(last["policy"], active.parameters) if last else active
        self._paused = last is not None and last["spending"]["paused"]
        self._warned_at_s: dict[str, float] = {}
        if self._paused:
            logger.warning("buying is still paused", extra=self._context)

    def write(self, stepped: Stepped, active: Choice) -> None:
        ledger = stepped.outcome.ledger
        self._changes(ledger, active)
        self._troubles(stepped)
        self._near_misses(stepped)
        figures = {
            "step": ledger["time"],
            "events": ledger["events"]["taken"],
            "decisions": len(stepped.outcome.decisions),
            "open_jobs": ledger["open_jobs"],
            "profit": ledger["total"]["profit"],
        }
        logger.log(
            logging.INFO if stepped.outcome.decisions or stepped.events else logging.DEBUG,
            "%s %s: %d events, %d decisions, %d open jobs, profit %.2f",
            "missed slot" if ledger["missed"] and ledger["type"] == "slot" else ledger["type"],
            *figures.values(),
            extra=self._context | {"figures": figures},
        )

    def _changes(self, ledger: LedgerRecord, active: Choice) -> None:
        before, paused = self._active, ledger["spending"]["paused"]
        if active.policy != before.policy:
            change = f"switched from policy {before.policy!r} to {active.policy!r}"
            self._say(logging.INFO, ledger, f"{change}, with {_parameters(active)}")
        elif active != before:
            change = f"policy {active.policy!r} now runs with {_parameters(active)}"
            self._say(logging.INFO, ledger, change)
        if paused and not self._paused:
            self._say(logging.WARNING, ledger, "buying is paused until `brokerd control --resume`")
        elif self._paused and not paused:
            self._say(logging.INFO, ledger, "buying is resumed")
        self._active, self._paused = active, paused

    def _troubles(self, stepped: Stepped) -> None:
        ledger, failure = stepped.outcome.ledger, stepped.outcome.failure
        if failure is not None:
            text = f"the baseline decided for policy {ledger['policy']!r}: {failure}"
            traced = failure if ledger["fallback"] == "error" else None
            self._say(logging.ERROR, ledger, text, traced)
        if letters := stepped.dead_letters:
            first = "{topic} partition {partition} offset {offset}: {cause}".format_map(letters[0])
            text = f"{len(letters)} dead letter(s); the first is {first}"
            self._say(logging.WARNING, ledger, text)

    def _near_misses(self, stepped: Stepped) -> None:
        fate = "are rejected" if self._refuses_near_misses else "run without it"
        now_s = time.monotonic()
        for job in stepped.misspelt:
            for miss in job.near_misses:
                if now_s - self._warned_at_s.get(miss.field, -math.inf) >= _REPEAT_WARNING_S:
                    self._warned_at_s[miss.field] = now_s
                    text = f"in job {quoted(job.id)}, {miss}; such jobs {fate}"
                    self._say(logging.WARNING, stepped.outcome.ledger, text)

    def _say(
        self, level: int, ledger: LedgerRecord, text: str, traced: Exception | None = None
    ) -> None:
        logger.log(level, "%s: %s", ledger["time"], text, exc_info=traced, extra=self._context)


def _parameters(choice: Choice) -> str:
    given = msgspec.json.encode(choice.parameters).decode()
    return f"the parameters {given}" if choice.parameters else "its default parameters"
