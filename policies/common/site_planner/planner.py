"""Re-plan in each slot in which jobs, bookings or power prices have changed."""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from policies.actions import Action, Gauge, Place, Reject
from policies.common.site_planner.memory import Memory, comparable, fingerprint
from policies.common.site_planner.replan import Replan
from policies.common.site_planner.settings import PlanSettings
from policies.common.sites import Sites
from policies.market import Floats, Market
from policies.planning import Places, Plan, Task, solve
from policies.planning.planner import refine
from policies.site_space import require_sites
from policies.view import View

# So many new jobs make the last plan's prices a poor start, and are worth a longer search.
_BATCH_JOBS = 500
_BATCH_ROUNDS_FACTOR = 15


class SitePlanner:
    """Books jobs on own sites where and when their bids most exceed the costs in `sites`."""

    def __init__(self, market: Market, settings: PlanSettings, sites: Sites) -> None:
        require_sites(market)
        self._settings, self._sites = settings, sites
        self._horizon = settings.slots_ahead(market)
        self._memory = Memory()
        self._setup = fingerprint((self._method(), sites.facts()))

    def decide(self, view: View) -> list[Action]:
        actions: list[Action] = []
        if not self._keeps_plan(view):
            if view.waiting or view.placed:
                actions = self._replan(view)
            else:
                self._memory = Memory()
        actions.append(Gauge("plan_gap", self._memory.gap))
        actions.append(Gauge("jobs_outside_plan", self._memory.jobs_outside))
        return actions

    def _replan(self, view: View) -> list[Action]:
        replan = Replan(view, self._sites, self._settings, self._memory, self._solve)
        self._memory = replan.run()
        actions = list(replan.actions())
        room = comparable(replan.board.room[:, : self._memory.slots])
        settled = sum(isinstance(a, Place | Reject) and a.job_id in view.waiting for a in actions)
        waiting = len(view.waiting) - settled
        power = self._power(view, self._memory.slots)
        self._memory.expected = self._fingerprint(view.slot + 1, waiting, room[:, 1:], power[:, 1:])
        return actions

    def _solve(self, places: Places, tasks: Sequence[Task], prices: Floats) -> Plan:
        rounds, target_gap = self._settings.price_rounds, self._settings.target_gap
        plan = solve(places, tasks, prices, rounds=rounds, target_gap=target_gap)
        if plan.gap > target_gap and sum(not task.held for task in tasks) >= _BATCH_JOBS:
            rounds *= _BATCH_ROUNDS_FACTOR
            return refine(places, tasks, plan, rounds=rounds, target_gap=target_gap)
        return plan

    def _method(self) -> tuple[float, ...]:
        """List the settings that shape a plan. A change in one of them calls for a new plan."""
        settings = self._settings
        return (
            self._horizon,
            settings.max_planned_jobs,
            settings.max_moved_jobs,
            settings.price_rounds,
            settings.target_gap,
        )

    def _keeps_plan(self, view: View) -> bool:
        """Tell whether the plan in force still holds, and if so note what to expect next."""
        memory, waiting = self._memory, len(view.waiting)
        age = view.slot - memory.slot
        # Even in a quiet market the horizon must roll, for jobs whose windows reach beyond it.
        if view.arrivals or not 0 < age < min(memory.slots, self._horizon / 2):
            return False
        slots = memory.slots - age
        room, power = comparable(self._sites.room(view, slots)), self._power(view, slots)
        if self._fingerprint(view.slot, waiting, room, power) != memory.expected:
            return False
        memory.expected = self._fingerprint(view.slot + 1, waiting, room[:, 1:], power[:, 1:])
        return True

    def _power(self, view: View, slots: int) -> Floats:
        return comparable(np.array([view.power_prices(name, slots) for name in self._sites.names]))

    def _fingerprint(self, slot: int, waiting: int, room: Floats, power: Floats) -> str:
        """Hash the inputs of a plan made in `slot`. While they stay the same, so does the plan."""
        return fingerprint((self._setup, slot, waiting), room, power)

    def save(self) -> dict[str, Any]:
        return msgspec.structs.asdict(self._memory)

    def load(self, state: dict[str, Any]) -> None:
        self._memory = msgspec.convert(state, Memory)
