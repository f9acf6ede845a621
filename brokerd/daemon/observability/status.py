"""What a market's worker tells the metrics and health checks, which read it from other threads."""

import time
from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, field
from operator import itemgetter

from brokerd.config import Config
from brokerd.daemon.state.store import Progress
from brokerd.daemon.steps.outages import OutageWatch
from brokerd.daemon.steps.stepping import Stepped

STEP_BUCKETS_S = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
# Beyond the policy's own time, for recovering a large state or committing a large step.
_STALL_ALLOWANCE_S = 300


@dataclass
class MarketStatus:
    """`progress` comes from the stored state. The counts are this process's own."""

    config: Config
    problem: str | None = "starting"
    """Why the market is not ready."""
    ended: bool = False
    progress: Progress | None = None
    shadows: dict[str, Progress] = field(default_factory=dict)
    stepped_at_s: float = field(default_factory=time.time)
    lag: dict[str, int] = field(default_factory=dict)
    input_stalled_s: dict[str, float] = field(default_factory=dict)
    decisions: Counter[tuple[str, str]] = field(default_factory=Counter)
    fallbacks: Counter[str] = field(default_factory=Counter)
    near_misses: Counter[str] = field(default_factory=Counter)
    counts: Counter[str] = field(default_factory=Counter)
    steps_by_bucket: Counter[int] = field(default_factory=Counter)
    step_seconds: float = 0.0
    _outages: OutageWatch = field(default_factory=OutageWatch)
    _alive_at_s: float = field(default_factory=time.monotonic)

    def beat(self) -> None:
        """Note that the worker is alive, for `/healthz`."""
        self._alive_at_s = time.monotonic()

    @property
    def patience_s(self) -> float:
        """Give the longest that a healthy worker takes to recover and commit a step."""
        return self.config.limits.policy_timeout + _STALL_ALLOWANCE_S

    @property
    def stalled(self) -> bool:
        return not self.ended and time.monotonic() - self._alive_at_s > self.patience_s

    def note_step(self, stepped: Stepped, progress: Progress, took_s: float) -> None:
        ledger, is_first = progress.ledger, self.progress is None
        self.progress = progress
        self.stepped_at_s = time.time()
        self.decisions.update(map(itemgetter("type", "reason"), stepped.outcome.decisions))
        if ledger["fallback"]:
            self.fallbacks[ledger["fallback"]] += 1
        self.near_misses.update(miss.field for job in stepped.misspelt for miss in job.near_misses)
        self.counts["events"] += ledger["events"]["taken"]
        self.counts["late_events"] += ledger["events"]["late"]
        self.counts["dead_letters"] += len(stepped.dead_letters)
        self.counts["missed_slots"] += self._outages.lost_slot(ledger, is_first)
        self.steps_by_bucket[bisect_left(STEP_BUCKETS_S, took_s)] += 1
        self.step_seconds += took_s
